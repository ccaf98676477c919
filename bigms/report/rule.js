// Labels a person by a fit's rule, as method/labels.py does. report/rule.py packs the rule.

const ANY_SIDE = [0, 1, -1];
// An end of the bounds this near 0, for the size of its terms, is 0. A little further, it is moot.
const ZERO = 1e-9;
const NEARLY_ZERO = 1e-7;

const UNTOLD = "Too few respondents have such values for the page to hold the fit there.";

const dot = (a, b) => {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += a[i] * b[i];
  return total;
};

// Thrown where the page cannot say what the model would.
class Unknown extends Error {}

// The rows of a table that a person needs, with their weights. Without knots it is linear.
function placesIn({ variables, knots }, person) {
  let places = [[0, 1]];
  variables.forEach((name, k) => {
    const value = person[name];
    const at = knots[k]?.indexOf(value);
    if (at < 0) {
      const nearest = knots[k].reduce((a, b) => (Math.abs(b - value) < Math.abs(a - value) ? b : a));
      throw new Unknown(`This page holds the formula only at round values, such as ${name} = ${nearest}.`);
    }
    places = places.flatMap(([row, weight]) =>
      knots[k]
        ? [[row * knots[k].length + at, weight]]
        : [[2 * row, weight * (1 - value)], [2 * row + 1, weight * value]],
    );
  });
  return places;
}

function regressors(form, person) {
  if (!form.terms) throw new Unknown("This page has no room for the formula.");
  const found = new Float64Array(form.width);
  for (const table of form.terms) {
    for (const [row, weight] of placesIn(table, person)) {
      if (!table.rows[row]) throw new Unknown("The formula has no value for this person.");
      for (const [column, value] of table.rows[row]) found[column] += weight * value;
    }
  }
  return found;
}

// The least cost·u with rows·u ≥ floors, and the size of its terms, by the simplex method on the
// dual with Bland's rule. It is −∞ if unbounded, and ∞ if no u fits.
function leastValue({ rows, floors }, cost) {
  const [m, norm] = [rows.length, Math.hypot(...cost) || 1];
  const table = cost.map((value, i) => {
    const sign = value < 0 ? -1 : 1;
    return Float64Array.from([...rows.map((row) => sign * row[i]), (sign * value) / norm]);
  });
  // A place past the rows is an artificial variable, which the first phase drives to 0.
  const basis = cost.map((_, i) => m + i);
  const pivot = (i, j) => {
    const by = table[i][j];
    for (let k = 0; k <= m; k++) table[i][k] /= by;
    for (const line of table) {
      const times = line === table[i] ? 0 : line[j];
      for (let k = 0; times && k <= m; k++) line[k] -= times * table[i][k];
    }
    basis[i] = j;
  };
  const maximize = (gain) => {
    for (let step = 0; step < 50 * (m + basis.length + 1); step++) {
      const gains = basis.map(gain);
      const j = rows.findIndex(
        (_, k) => gain(k) - table.reduce((sum, line, i) => sum + gains[i] * line[k], 0) > 1e-11,
      );
      if (j < 0) return true;
      const ratio = (i) => Math.max(table[i][m], 0) / table[i][j];
      const limits = [...basis.keys()].filter((i) => table[i][j] > 1e-10);
      if (!limits.length) return false;
      pivot(limits.sort((a, b) => ratio(a) - ratio(b) || basis[a] - basis[b])[0], j);
    }
    throw new Unknown("This page could not solve the linear program for this person.");
  };
  maximize((k) => (k < m ? 0 : -1));
  if (basis.some((k, i) => k >= m && table[i][m] > 1e-10)) return [-Infinity, 0];
  basis.forEach((k, i) => {
    const j = k < m ? -1 : rows.findIndex((_, j) => Math.abs(table[i][j]) > 1e-9);
    if (j >= 0) pivot(i, j);
  });
  if (!maximize((k) => floors[k] ?? 0)) return [Infinity, 0];
  const parts = basis.map((k, i) => norm * table[i][m] * (floors[k] ?? 0));
  return [parts.reduce((a, b) => a + b, 0), parts.reduce((a, b) => a + Math.abs(b), norm)];
}

// The side that all coefficients in these polytopes give: 1, −1, 0, or null if it is not known.
function sideWithin(polytopes, x) {
  let [lower, upper] = [Infinity, -Infinity];
  for (const polytope of polytopes ?? []) {
    const cost = polytope.units.map((unit, j) => unit * x[j + 1]);
    polytope.isEmpty ??= leastValue(polytope, cost.map(() => 0))[0] > 0;
    if (polytope.isEmpty) continue;
    for (const sign of [1, -1]) {
      if (sign > 0 ? lower < 0 : upper > 0) continue;
      const [least, size] = leastValue(polytope, cost.map((value) => sign * value));
      const end = polytope.scale * x[0] + sign * least;
      const nearness = Math.abs(end) / (size + Math.abs(x[0]));
      if (least === Infinity || (nearness > ZERO && nearness < NEARLY_ZERO)) return null;
      if (sign > 0) lower = Math.min(lower, nearness > ZERO ? end : 0);
      else upper = Math.max(upper, nearness > ZERO ? end : 0);
    }
    if (lower < 0 && upper > 0) return 0;
  }
  return lower === Infinity ? null : upper > 0 ? 1 : -1;
}

// Every side that the bounds may give, for all that the page knows.
function sidesOfBounds({ outer, inner, isExact }, x) {
  const sure = sideWithin(outer, x);
  if (sure || (isExact && sure === 0)) return [sure];
  const atMost = sideWithin(inner, x);
  return atMost === null ? ANY_SIDE : [0, atMost];
}

function ownCell(cells, person) {
  if (!cells) return { sides: [0] };
  cells.byKey ??= new Map(cells.listed.map(([key, facts]) => [JSON.stringify(key), facts]));
  const facts = cells.byKey.get(JSON.stringify(cells.variables.map((name) => person[name])));
  if (!facts) return { sides: cells.lacksSigns ? ANY_SIDE : [0] };
  return { sides: [facts[0]], share: facts[1], rows: facts[2] };
}

// An estimate is the log-odds less those of τ, with the middle of its band and half its width.
const sideOf = ({ middle, reach }, margin = 0) => (middle - reach > margin) - (middle + reach < -margin);

function straightEstimate({ coefficients, root }, x) {
  const reach = root ? Math.hypot(...root.map((row) => dot(row, x))) : Infinity;
  const index = dot(coefficients, x);
  return { index, middle: index, reach };
}

// As FlexibleFit.estimate and FlexibleBand.limits.
function flexibleEstimate(fit, { tau, flexible: { critical, roughness, shift } }, person) {
  if (typeof fit.triangle === "string") fit.triangle = new Float64Array(bytesOf(fit.triangle).buffer);
  const [features, levels] = [[1], []];
  let isOpen = critical === null;
  for (const { name, values, range, start, isThin, features: table } of fit.variables) {
    let [at, part] = [values.indexOf(person[name]), 0];
    if (range && at < 0) {
      const [value, last] = [person[name], values.length - 1];
      const isBeyond = [value < values[0], value > values[last]];
      if (last < 0 || isBeyond.some((beyond, end) => beyond && range[end] === null)) return UNTOLD;
      isOpen ||= value < (range[0] ?? -Infinity) || value > (range[1] ?? Infinity);
      at = Math.max(values.findLastIndex((knot) => knot <= value), 0);
      part = isBeyond.includes(true) ? 0 : (value - values[at]) / (values[at + 1] - values[at]);
    }
    if (at < 0) return UNTOLD;
    const nearest = at + Math.floor(part + (0.5 + 1e-9));
    isOpen ||= isThin[nearest];
    features.push(...table[at].map((v, k) => (part ? v + part * (table[at + 1][k] - v) : v)));
    if (start !== undefined) levels.push(start + nearest);
  }
  const z = new Float64Array(fit.coefficients.length);
  fit.factors.forEach((factors, j) => (z[j] = factors.reduce((all, k) => all * features[k], 1)));
  for (const j of levels) z[j] = 1;
  let variance = roughness;
  for (let i = 0, k = 0; i < z.length; k += ++i) {
    if (!z[i]) continue;
    let half = 0;
    for (let j = 0; j < i; j++) half += fit.triangle[k + j] * z[j];
    variance += z[i] * (2 * half + fit.triangle[k + i] * z[i]);
  }
  const index = dot(z, fit.coefficients) - Math.log(tau / (1 - tau));
  const reach = isOpen ? Infinity : critical * Math.sqrt(variance) + Math.abs(shift) / 2;
  return { index, middle: index - shift / 2, reach };
}

// Goes through the bases in order. Where the page lacks something, it tries every case.
function judge(form, rule, given) {
  const person = { ...given, ...form.key };
  for (const table of form.followers) person[table.name] = table.values[placesIn(table, person)[0][0]];
  for (const { name, title, missing } of form.controls) {
    if (missing?.includes(person[name])) throw new Unknown(`That is a code for no answer in ${title}.`);
  }
  const x = rule.bounds || rule.band ? regressors(form, person) : null;
  const cell = ownCell(rule.cells, person);
  const straight = rule.band && straightEstimate(rule.band, x);
  const flexible = rule.flexible && form.flexible && flexibleEstimate(form.flexible, rule, person);
  const byCurve = (margin) => (flexible === UNTOLD ? ANY_SIDE : [flexible ? sideOf(flexible, margin) : 0]);
  const isBlind = !rule.isRejected && rule.band?.root && straight.reach > rule.band.blind;
  const outcomes = cell.sides.flatMap((byCell) => {
    const follow = ([basis, ...rest]) => {
      if (!basis || (rule.isRejected && basis !== "cell")) return [{ side: 0 }];
      const sides =
        basis === "cell" ? [byCell]
        : basis === "bounds" ? sidesOfBounds(rule.bounds, x)
        : basis === "flexible" ? byCurve()
        : [straight ? sideOf(straight) : 0];
      return sides.flatMap((side) => (side ? [{ side, basis }] : follow(rest)));
    };
    return follow(rule.bases).flatMap(({ side, basis }) => {
      if (side * byCell > 0) return { side, basis: "cell" };
      if (!rule.isChecked) return { side, basis };
      if (side) return byCurve().map((s) => (s === side ? { side, basis } : { side: 0, withdrawn: side }));
      return isBlind ? byCurve(1).map((far) => ({ side: far, basis: "flexible" })) : { side };
    });
  });
  const isKnown = outcomes.every(({ side }) => side === outcomes[0].side);
  const bases = [...new Set(outcomes.map(({ basis }) => basis))];
  const withdrawn = outcomes.every((each) => each.withdrawn) ? outcomes[0].withdrawn : 0;
  const found = { side: isKnown ? outcomes[0].side : null, bases, withdrawn, cell, straight };
  return flexible === UNTOLD ? { ...found, why: UNTOLD } : { ...found, flexible };
}
