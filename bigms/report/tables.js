// Shows packed tables a page at a time, with filters and sorting, and saves any table as CSV.

const PAGE_ROWS = 15;
const MOST_PRINTED = 200;
const MOST_OPTIONS = 40;
// With more, words and numbers may break anywhere, so that no column is cut off.
const MOST_COLUMNS_ON_PAPER = 13;
const ENDLESS = 1e308;
// results/scored_file.py has the same two patterns.
const FORMULA = /^(\s*[=+\-@]|[\t\r])/;
const NUMBER = /^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$/;
const inOrder = new Intl.Collator("en", { numeric: true }).compare;
const withCommas = new Intl.NumberFormat("en").format;
// By table and column, so that a filter outlasts a change of fit.
const filters = new Map();

function cellText(kind, value) {
  if (value === null) return "–";
  if (kind === "text") return value;
  if (Math.abs(value) >= ENDLESS) return value > 0 ? "∞" : "−∞";
  if (kind === "count") return withCommas(value);
  if (kind !== "share") return String(Number(value.toPrecision(kind === "bound" ? 4 : 15)));
  if (value > 0 && value < 0.0005) return "<0.1%";
  return value >= 0.9995 && value < 1 ? ">99.9%" : `${(100 * value).toFixed(1)}%`;
}

function saveCsv(node, what, rows) {
  const field = (value) => {
    if (typeof value === "number" && Math.abs(value) >= ENDLESS) return value > 0 ? "Inf" : "-Inf";
    if (value === "∞" || value === "−∞") return value === "∞" ? "Inf" : "-Inf";
    let text = String(value ?? "");
    if (FORMULA.test(text) && !NUMBER.test(text)) text = `'${text}`;
    return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const lines = rows.map((row) => `${row.map(field).join(",")}\r\n`);
  // The mark makes Excel read it as UTF-8.
  const url = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  save(url, node, what, "csv");
  setTimeout(() => URL.revokeObjectURL(url), 60000);
}

// Compares two rows by a column. Missing values come last in either direction.
function comparing({ kind, order, values: shown }, direction = 1) {
  const values = order ?? shown;
  const compare = kind === "text" && !order ? inOrder : (a, b) => (a > b) - (a < b);
  return (a, b) => {
    const [x, y] = [values[a], values[b]];
    return x === null || y === null ? (x === null) - (y === null) : direction * compare(x, y);
  };
}

// One column's filter: a list of its values, a piece of text, or the ends of a range.
class Filter {
  constructor(column, key, onChange) {
    Object.assign(this, { column, key });
    const { name, kind, values } = column;
    const firsts = [...new Map(values.map((value, row) => [value, row])).values()];
    const input = (type, word) => element("input", { type, step: "any", placeholder: word });
    if (kind === "text" && firsts.length <= MOST_OPTIONS) {
      const texts = firsts.sort(comparing(column)).map((row) => cellText(kind, values[row]));
      const options = texts.map((text) => new Option(text, `=${text}`));
      this.controls = [element("select", {}, new Option("All", ""), ...options)];
    } else if (kind === "text") this.controls = [input("search", "contains")];
    else this.controls = [input("number", "from"), input("number", "to")];
    for (const control of this.controls) {
      control.ariaLabel = `${name} ${control.placeholder ?? "is"}`;
      control.oninput = () => onChange(filters.set(key, this.controls.map(({ value }) => value)));
    }
    const title = element("span", {}, kind === "share" ? `${name}, %` : name);
    this.box = element("div", {}, title, element("div", {}, ...this.controls));
  }

  // Shows what the reader last chose for this column, in whichever fit, and returns its test.
  restore() {
    const { kind, values } = this.column;
    const chosen = filters.get(this.key) ?? [];
    const [first, second] = this.controls;
    const isExact = chosen[0]?.startsWith("=");
    if (first.options && chosen[0] && ![...first.options].some((o) => o.value === chosen[0])) {
      first.add(new Option(chosen[0].slice(isExact), chosen[0]));
    }
    this.controls.forEach((control, place) => {
      // A number that is half typed has no value, and must be left alone.
      if (control.value !== (chosen[place] ?? "")) control.value = chosen[place] ?? "";
    });
    if (this.controls.every(({ value }) => !value)) return null;
    const text = (row) => cellText(kind, values[row]);
    if (isExact) return (row) => text(row) === first.value.slice(1);
    const typed = first.value.trim().toLowerCase();
    if (!second) return (row) => text(row).toLowerCase().includes(typed);
    const [low, high] = [first.value || -Infinity, second.value || Infinity].map(Number);
    const shown = (value) => Number(kind === "share" ? (100 * value).toFixed(1) : value);
    return (row) => values[row] !== null && low <= shown(values[row]) && shown(values[row]) <= high;
  }
}

class Browser {
  constructor(box, columns, onChoose) {
    Object.assign(this, { box, columns, onChoose, shown: PAGE_ROWS, sorted: -1, direction: 1 });
    const key = ({ name, kind }) => JSON.stringify([box.dataset.kind, name, kind]);
    this.filters = columns.map((column) => new Filter(column, key(column), refilter));
    this.heads = columns.map(({ name, kind }, place) => {
      const sorting = button(name, () => this.sortBy(place));
      return element("th", { className: kind === "text" ? "" : "number" }, sorting);
    });
    this.body = element("tbody");
    this.status = element("p", { className: "limits", role: "status", tabIndex: -1 });
    this.more = button("Show more", () => {
      this.draw((this.shown += 100));
      if (this.more.hidden) this.status.focus();
    });
    const head = element("thead", {}, element("tr", {}, ...this.heads));
    const scrolls = element("div", { className: "scrolls" }, element("table", {}, head, this.body));
    const clear = () => refilter(this.filters.forEach((filter) => filters.delete(filter.key)));
    const tools = [this.more, button("Clear the filters", clear), button("Save as CSV", () => this.save())];
    const about = { className: "filters", role: "group", ariaLabel: `Filter the ${box.dataset.kind}` };
    box.replaceChildren(
      element("div", about, ...this.filters.map((filter) => filter.box)),
      scrolls,
      this.status,
      element("p", { className: "tools" }, ...tools),
    );
    cropWatcher.observe(scrolls);
    box.classList.toggle("wide", columns.length > MOST_COLUMNS_ON_PAPER);
    box.browser = this;
    this.find();
    const all = () => (this.rows.length <= MOST_PRINTED ? MOST_PRINTED : this.shown);
    addEventListener("beforeprint", () => this.draw(all()));
    addEventListener("afterprint", () => this.draw());
  }

  find() {
    const tests = this.filters.map((filter) => filter.restore());
    this.filtered = this.columns.filter((_, place) => tests[place]).map(({ name }) => name);
    const passes = (row) => tests.every((test) => !test || test(row));
    this.rows = [...this.columns[0].values.keys()].filter(passes);
    if (this.sorted >= 0) this.rows.sort(comparing(this.columns[this.sorted], this.direction));
    this.draw((this.shown = PAGE_ROWS));
  }

  sortBy(place) {
    this.direction = place === this.sorted ? -this.direction : 1;
    this.sorted = place;
    for (const head of this.heads) head.ariaSort = null;
    this.heads[place].ariaSort = this.direction > 0 ? "ascending" : "descending";
    this.find();
  }

  line(row) {
    const cells = this.columns.map(({ name, kind, values }) => {
      const cell = element("td", { className: kind === "text" ? "" : "number" });
      cell.dataset.name = name;
      cell.append(cellText(kind, values[row]));
      return cell;
    });
    const line = element("tr", {}, ...cells);
    if (this.onChoose) {
      const link = element("a", { href: addressOf(row) }, cells[0].textContent);
      link.onclick = (event) => (event.preventDefault(), this.onChoose(row));
      cells[0].replaceChildren(link);
      line.classList.toggle("chosen", row === current());
    }
    return line;
  }

  draw(most = this.shown) {
    const rows = this.rows.slice(0, most);
    this.body.replaceChildren(...rows.map((row) => this.line(row)));
    const [found, total] = [this.rows.length, this.columns[0].values.length];
    const of = ` that pass the filter on ${this.filtered.join(" and ")}, of ${withCommas(total)}`;
    const part = "part" in this.box.dataset ? " The table is only a part of them all." : "";
    const way = !found && this.box.closest(".targets") ? " “Try a person” labels anyone." : "";
    const count = `Showing ${rows.length} of ${withCommas(found)} rows`;
    this.status.textContent = `${count}${this.filtered.length ? of : ""}.${part}${way}`;
    this.more.hidden = rows.length === found;
  }

  save() {
    const fit = this.box.closest("article")?.dataset.title;
    const lines = this.rows.map((row) => this.columns.map(({ values }) => values[row]));
    const rows = [this.columns.map(({ name }) => name), ...lines];
    if (fit) rows.forEach((row, place) => row.push(place ? fit : "Fit"));
    const isPart = "part" in this.box.dataset || lines.length < this.columns[0].values.length;
    saveCsv(this.box, `${isPart ? "some " : ""}${this.box.dataset.kind}`, rows);
  }
}

function refilter() {
  for (const box of visible(".browse")) box.browser?.find();
}

async function openVisibleTables() {
  for (const box of visible("article .browse")) {
    if (box.browser) box.browser.find();
    else new Browser(box, JSON.parse(await unpack(box.dataset.rows)).columns);
  }
}

function offerCsv(table) {
  const rows = () => [...table.rows].map((row) => [...row.cells].map((cell) => cell.textContent));
  const saving = button("Save as CSV", () => saveCsv(table, rows()[0][0], rows()));
  table.parentElement.after(element("p", { className: "tools" }, saving));
}
document.querySelectorAll("table").forEach(offerCsv);
