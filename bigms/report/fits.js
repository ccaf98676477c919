// Shows the fit that the address names, and lets the reader choose another, or two side by side.

const MOST_MATCHES = 8;
const nav = document.querySelector("nav");
const scenarioList = document.getElementById("scenario");
const groupSearch = document.getElementById("group");
const versusList = document.getElementById("versus");
let fits, fitsTable;

const scenarioOf = (fit) => Math.floor(fit / fits.groups.length);
const groupOf = (fit) => fit % fits.groups.length;
const current = () => Number(document.body.dataset.fit);
// What the second column can show: another group, or without groups another scenario.
const rivals = () => (fits.by ? fits.groups : fits.scenarios.map((_, number) => String(number)));

// By name, so that a link still holds when a later run has more groups.
function addressOf(fit) {
  const parts = new URLSearchParams({ scenario: scenarioOf(fit) });
  if (fits.by) parts.set("group", fits.groups[groupOf(fit)]);
  if (versusList.value) parts.set("versus", rivals()[versusList.value]);
  return `#${parts}`;
}

function showAddress() {
  const parts = new URLSearchParams(location.hash.slice(1));
  const first = Number(nav.dataset.first);
  const scenario = Number(parts.get("scenario") ?? scenarioOf(first));
  const group = parts.has("group") ? fits.groups.indexOf(parts.get("group")) : groupOf(first);
  const isKnown = group >= 0 && scenario in fits.scenarios;
  document.getElementById("unknown").hidden = isKnown;
  const fit = isKnown ? scenario * fits.groups.length + group : first;
  const rival = rivals().indexOf(parts.get("versus"));
  versusList.value = rival < 0 ? "" : rival;
  show(fit, rival < 0 ? fit : fits.by ? fit - groupOf(fit) + rival : rival);
}

function choose(fit) {
  history.pushState(null, "", addressOf(fit));
  showAddress();
}

// From further down the page, or from a button that is about to go.
function jumpToFit(fit) {
  choose(fit);
  jumpTo(nav);
}

// For a fit that the page has no room to hold in full.
function brief(fit) {
  const group = fits.by && `${fits.by} = ${fits.groups[groupOf(fit)]}`;
  const title = [fits.scenarios[scenarioOf(fit)], group].filter(Boolean).join("; ");
  const line = (name, ...texts) => element("tr", {}, ...texts.map((t) => element(name, {}, t)));
  const lines = fits.columns.map((c) => line("td", c.name, cellText(c.kind, c.values[fit])));
  const table = element("table", {}, line("th", "Result", "Value"), ...lines);
  const messages = fits.messages.filter((message) => message.fits.includes(fit));
  const section = element(
    "section",
    { className: "answer" },
    element("h2", {}, title),
    element("p", {}, "The page has room only for its totals. The output folder has the rest."),
    element("div", { className: "scrolls" }, table),
    ...messages.map(({ kind, text }) => element("p", { className: `message ${kind}` }, text)),
  );
  const article = element("article", {}, section);
  Object.assign(article.dataset, { fit, title });
  offerCsv(table);
  document.getElementById("fits").append(article);
  return article;
}

function show(fit, other) {
  document.body.dataset.fit = fit;
  document.body.classList.toggle("paired", other !== fit);
  for (const article of document.querySelectorAll("article")) article.hidden = true;
  for (const shown of new Set([fit, other])) {
    const article = document.querySelector(`article[data-fit="${shown}"]`) ?? brief(shown);
    article.hidden = false;
    // The keyboard's order must be the eye's.
    article.parentElement.append(article);
    article.classList.toggle("second", shown !== fit);
  }
  if (scenarioList) scenarioList.value = scenarioOf(fit);
  if (groupSearch) groupSearch.value = fits.groups[groupOf(fit)];
  document.getElementById("matches")?.replaceChildren();
  fitsTable.draw();
  fillVisible();
}

function fillVisible() {
  [openVisibleForms, openVisibleTables, drawVisibleCharts].forEach(queue);
}

function offerGroups() {
  const typed = groupSearch.value.trim().toLowerCase();
  const name = (group) => fits.groups[group].toLowerCase();
  const found = [...fits.groups.keys()].filter((group) => name(group).includes(typed));
  const rank = (group) => (name(group) === typed) + name(group).startsWith(typed);
  found.sort((a, b) => rank(b) - rank(a));
  const first = scenarioOf(current()) * fits.groups.length;
  const offers = found.slice(0, MOST_MATCHES);
  const more = found.length - offers.length;
  const offer = (group) =>
    button(fits.groups[group], () => (choose(first + group), groupSearch.focus()));
  document.getElementById("matches").replaceChildren(
    ...offers.map(offer),
    found.length ? (more ? ` and ${withCommas(more)} more` : "") : "No group has that name.",
  );
}

async function openFits() {
  const box = document.querySelector("#comparison .browse");
  fits = JSON.parse(await unpack(box.dataset.rows));
  const all = [...fits.columns[0].values.keys()];
  const names = [];
  const add = (name, text) => names.push({ name, kind: "text", values: all.map(text) });
  if (fits.by) add(fits.by, (fit) => fits.groups[groupOf(fit)]);
  if (scenarioList) add("Scenario", (fit) => fits.scenarios[scenarioOf(fit)]);
  fitsTable = new Browser(box, [...names, ...fits.columns], jumpToFit);
  const options = (titles) => titles.map((title, number) => new Option(title, number));
  versusList.append(...options(fits.by ? fits.groups : fits.scenarios));
  versusList.onchange = () => choose(current());
  if (scenarioList) {
    scenarioList.append(...options(fits.scenarios));
    const first = () => scenarioList.value * fits.groups.length;
    scenarioList.onchange = () => choose(first() + groupOf(current()));
  }
  if (groupSearch) {
    groupSearch.oninput = offerGroups;
    groupSearch.onfocus = () => groupSearch.select();
    groupSearch.onkeydown = (event) => {
      if (event.key === "Enter") document.querySelector("#matches button")?.click();
    };
  }
  addEventListener("popstate", showAddress);
  showAddress();
}

// Following a link within the page would take the fit out of the address.
for (const link of document.querySelectorAll('a[href^="#"]')) {
  link.onclick = (event) => {
    event.preventDefault();
    jumpTo(document.querySelector(link.hash));
  };
}

const opened = nav ? openFits().catch(sayFailure) : Promise.resolve(fillVisible());
