// "Try a person": the form, its verdict, and the slice of the boundary through that person.

const FILLS = { 1: "#b84a00", "-1": "#7db9e3", 0: "#9aa3ae" };
// By variable, so that the person outlasts a change of fit.
const entered = new Map();
const forms = new Map();
const percent = (share) => cellText("share", share);
const forPlotly = (text) => text.replace(/[&<>{$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const forShell = (text) => (/^[\w.=+-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);

class Trial {
  constructor(section, form, rule) {
    Object.assign(this, { section, form, rule, chart: section.querySelector(".chart") });
    this.inputs = form.controls.map(({ name, values, texts }) => {
      const input = values
        ? element("select", {}, ...texts.map((text) => new Option(text)))
        : element("input", { type: "number", step: "any" });
      input.name = name;
      input.oninput = () => {
        entered.set(name, values ? values[input.selectedIndex] : input.valueAsNumber);
        for (const each of visible(".person")) each.trial?.update();
      };
      return input;
    });
    const labels = form.controls.map(({ title }, k) => element("label", {}, title, this.inputs[k]));
    section.querySelector(".controls").append(...labels);
    section.trial = this;
  }

  get person() {
    const valueOf = ({ name, values, typical }) => {
      const value = entered.get(name);
      return (values ? values.includes(value) : typeof value === "number") ? value : typical;
    };
    return Object.fromEntries(this.form.controls.map((each) => [each.name, valueOf(each)]));
  }

  judge(person) {
    try {
      return judge(this.form, this.rule, person);
    } catch (error) {
      if (error instanceof Unknown) return { side: null, why: error.message };
      throw error;
    }
  }

  label({ side, withdrawn }) {
    const { threshold, isRejected, ifOpen } = this.rule;
    if (side === null) return "This page cannot say";
    if (side) return side > 0 ? `▲ Above ${threshold}` : `▼ Below ${threshold}`;
    if (isRejected) return "× No label: model rejected";
    const open = withdrawn ? "? Left open: label withdrawn" : "? Left open";
    return ifOpen < 0 ? open : `${open}, labelled ${ifOpen ?? "at random"} by the job's rule`;
  }

  chance({ flexible }) {
    if (!flexible) return null;
    const { index, middle, reach } = flexible;
    const [guess, low, high] = [index, middle - reach, middle + reach].map(this.toChance, this);
    return `${percent(guess)} (${percent(low)} to ${percent(high)})`;
  }

  toChance(index) {
    return 1 / (1 + ((1 - this.rule.tau) / this.rule.tau) * Math.exp(-index));
  }

  *explanation(found, person) {
    const { side, bases, cell, why } = found;
    const { threshold, tau } = this.rule;
    if (side === null) {
      yield [why ?? "The label needs a linear program, or a small cell, that the page does not hold."];
      const pairs = Object.entries(person).map(([name, value]) => `${name}=${value}`);
      const command = ["bigms", "explain", ".", ...pairs, ...this.rule.arguments].map(forShell);
      yield ["In the run's output folder, run ", element("code", {}, command.join(" "))];
    }
    if (this.chance(found)) yield ["The chance is about ", element("b", {}, this.chance(found)), "."];
    if (side) yield [`The label rests on ${bases.map((name) => this.rule.assumes[name]).join("; or on ")}.`];
    else if (found.withdrawn) yield ["The straight index gives a label that the flexible fit does not bear out."];
    else if (side === 0 && found.flexible && sideOf(found.flexible)) {
      yield ["This region cannot tell, but ", element("code", {}, 'region = "flexible"'), " can."];
    } else if (side === 0 && !this.rule.isRejected) yield [`The data fit both sides of ${threshold}.`];
    if (cell?.rows) {
      const opposes = side * (cell.share - tau) < 0 ? `, which is across ${threshold} from the label` : "";
      yield [`Among the survey's ${withCommas(cell.rows)} such rows, the share is ${percent(cell.share)}${opposes}.`];
    }
    for (const { name, title, ends } of this.form.controls) {
      if (ends && (person[name] < ends[0] || person[name] > ends[1])) {
        yield [`Few survey rows or none have ${title} outside ${ends[0]} to ${ends[1]}.`];
      }
    }
  }

  update() {
    const person = this.person;
    // Two fits side by side must judge the same person.
    for (const [name, value] of Object.entries(person)) if (!entered.has(name)) entered.set(name, value);
    this.form.controls.forEach(({ name, values }, k) => {
      if (values) this.inputs[k].selectedIndex = values.indexOf(person[name]);
      else if (this.inputs[k] !== document.activeElement) this.inputs[k].value = person[name];
    });
    const verdict = this.section.querySelector(".verdict");
    const lacking = this.form.controls.find(({ name }) => Number.isNaN(person[name]));
    if (lacking) return verdict.replaceChildren(element("p", {}, `Give a number for ${lacking.title}.`));
    const found = this.judge(person);
    const lines = [[this.label(found)], ...this.explanation(found, person)];
    verdict.replaceChildren(...lines.map((line) => element("p", {}, ...line)));
    verdict.style.borderColor = FILLS[found.side ?? 0];
    if (this.chart?.drawnWidth) {
      this.chart.drawnWidth = -1;
      queue(drawVisibleCharts);
    }
  }

  // Says which way each variable without an axis moves this person's chance.
  moves(person, held) {
    const indexAt = (name, value) => {
      const { flexible, straight } = this.judge({ ...person, [name]: value });
      return (flexible ?? straight)?.index;
    };
    return held.flatMap(({ name, title, values, texts, usual }) => {
      const tried = (values ?? [usual[0], person[name], usual[1]].sort((a, b) => a - b))
        .map((value, k) => ({ k, index: indexAt(name, value) }))
        .filter(({ index }) => Number.isFinite(index));
      if (tried.length < 2) return [];
      if (values) {
        tried.sort((a, b) => a.index - b.index);
        return `highest with ${title} = ${texts[tried.at(-1).k]} and lowest with ${texts[tried[0].k]}`;
      }
      const steps = tried.slice(1).map(({ index }, k) => index - tried[k].index);
      const [rises, falls] = [steps.some((step) => step > 0), steps.some((step) => step < 0)];
      const way = rises && falls ? "not steadily higher or lower" : rises ? "higher" : "lower";
      return rises || falls ? `${way} with more ${title}` : [];
    });
  }

  // Fills in the traces of report/boundary.py.
  fill({ data, layout, caption }) {
    const [person, { axes }] = [this.person, this.rule];
    const { x, y } = data[0];
    const isCurved = this.rule.isChecked || !this.rule.band;
    const held = this.form.controls.filter(({ name }) => !axes.includes(name));
    const key = JSON.stringify(held.map(({ name }) => person[name]));
    if (this.sliced?.key !== key) {
      const node = (...at) => {
        const moved = Object.fromEntries(axes.map((name, k) => [name, at[k]]));
        return { at, ...this.judge({ ...person, ...moved }) };
      };
      this.sliced = { key, nodes: (y ?? [null]).map((b) => x.map((a) => node(a, b))) };
    }
    const { nodes } = this.sliced;
    // How many half-widths clear of τ, on the side that the label has, so that edges are smooth.
    const clear = (side, estimates) => {
      const ratios = estimates.filter(Boolean).map(({ middle, reach }) => middle / reach);
      const ratio = ratios.sort((a, b) => Math.abs(a) - Math.abs(b))[0] || 0;
      return side ? side * Math.max(side * ratio, 1.001) : Math.max(Math.min(ratio, 0.999), -0.999);
    };
    const along = (node, sign) => {
      const { index, middle, reach } = node.flexible ?? node.straight ?? {};
      const value = sign ? middle + sign * reach : index;
      return node.flexible ? this.toChance(value) : value;
    };
    const strip = (node, side) => (node.side !== side ? null : node.flexible ? this.rule.tau : 0);
    const parts = {
      labels: (node) => (node.side === null ? 0 : clear(node.side, [node.straight, isCurved && node.flexible])),
      unchecked: (node) => clear(node.side || node.withdrawn, [node.straight]),
      index: (node) => (y ? (node.straight ?? node.flexible)?.index : along(node, 0)),
      lower: (node) => along(node, -1),
      upper: (node) => along(node, 1),
      above: (node) => strip(node, 1),
      below: (node) => strip(node, -1),
    };
    for (const trace of data.filter(({ meta }) => meta)) {
      const values = nodes.map((row) => row.map(parts[trace.meta]).map((v) => (Number.isFinite(v) ? v : null)));
      Object.assign(trace, y ? { z: values } : { y: values[0] });
    }
    const titles = axes.map((name) => this.form.controls.find((each) => each.name === name).title);
    const hover = (node) =>
      [...titles.map((title, k) => `${title} = ${node.at[k]}`), this.label(node), this.chance(node)]
        .filter(Boolean).map(forPlotly).join("<br>");
    const hovertext = nodes.map((row) => row.map(hover));
    if (y) {
      const unseen = { type: "heatmap", opacity: 0, showscale: false, hoverinfo: "text" };
      data.push({ ...unseen, x, y, z: nodes.map((row) => row.map(() => 0)), hovertext });
    } else Object.assign(data[2], { hoverinfo: "text", hovertext: hovertext[0] });
    const marker = { size: 13, color: "white", line: { color: "#1c2430", width: 3 } };
    const place = { x: [person[axes[0]]], y: [y ? person[axes[1]] : along(this.judge(person), 0)] };
    data.push({ type: "scatter", mode: "markers", name: "This person", hoverinfo: "skip", marker, ...place });

    const text = ({ name, title, values, texts }) =>
      `${title} = ${values ? texts[values.indexOf(person[name])] : person[name]}`;
    const slice = held.length ? `This is the slice with ${held.map(text).join(", ")}.` : "";
    const moves = this.moves(person, held);
    const unknown = nodes.flat().some(({ side }) => side === null);
    this.section.querySelector(".slice").textContent = [
      slice,
      moves.length ? `For this person, the best guess of the chance is ${moves.join("; ")}.` : "",
      unknown ? "Where the page cannot say, it draws no label." : "",
    ].join(" ");
    for (const line of slice.match(/.{1,90}(\s|$)|.{90}/g) ?? []) {
      caption.title.subtitle.text += `<br>${forPlotly(line)}`;
      caption.height += 17;
      caption.margin.t += 17;
    }
  }
}

async function openVisibleForms() {
  for (const section of visible(".person[data-rule]")) {
    if (!section.trial) {
      const { group, rule } = section.dataset;
      const packed = document.querySelector(`[data-form="${group}"]`).textContent;
      if (!forms.has(group)) forms.set(group, JSON.parse(await unpack(packed)));
      new Trial(section, forms.get(group), JSON.parse(await unpack(rule)));
    }
    section.trial.update();
  }
}
