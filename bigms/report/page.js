// Draws the charts, keeps a copy of each for paper, and saves them as files.
"use strict";

const PAPER_WIDTH = 700;
const SAVED_WIDTH = 900;
const SIGNS = { ">": "over", ">=": "at least", "<": "under", "<=": "at most", "<>": "not", "!=": "not" };

function bytesOf(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}

async function unpack(text) {
  const stream = new Blob([bytesOf(text)]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).text();
}

// Strings become text nodes, so users' text is never read as markup.
function element(name, properties = {}, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

function button(text, onclick) {
  return element("button", { type: "button", onclick }, text);
}

function visible(selector) {
  return [...document.querySelectorAll(selector)].filter((node) => !node.closest("[hidden]"));
}

// The keyboard goes on from where the eye does.
function jumpTo(target) {
  target.tabIndex = -1;
  target.focus({ preventScroll: true });
  target.scrollIntoView();
}

function save(url, node, what, ending) {
  const fit = node.closest("article")?.dataset.title ?? "";
  const outcome = document.body.dataset.outcome.replace(/[<>!=]+/g, (s) => ` ${SIGNS[s] ?? ""} `);
  const name = `${outcome} ${what} ${fit}`.replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 160);
  element("a", { href: url, download: `${name.replace(/^-|-$/g, "")}.${ending}` }).click();
}

async function loadPlotly() {
  const script = document.createElement("script");
  script.textContent = await unpack(document.getElementById("plotly").textContent);
  document.head.append(script);
}

// Plotly changes what it is given, so each use gets a figure of its own.
async function figureOf(chart, marksFit = true) {
  const figure = JSON.parse(await unpack(chart.dataset.figure));
  chart.closest(".person")?.trial.fill(figure);
  const row = figure.layout.meta?.indexOf(Number(document.body.dataset.fit)) ?? -1;
  if (row >= 0 && marksFit) {
    const names = figure.layout.yaxis.ticktext;
    names[row] = `<b>▶ ${names[row]}</b>`;
    const mark = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: row - 0.5, y1: row + 0.5 };
    figure.layout.shapes = [{ ...mark, line: { color: "#1c2430", width: 3 } }];
  }
  return figure;
}

function imageOf(chart, figure, format, width, scale = 1) {
  width = Math.max(width, parseFloat(chart.style.minWidth) || 0);
  return Plotly.toImage(figure, { format, width, height: figure.layout.height, scale });
}

async function saveChart(chart, format) {
  const { data, layout, caption } = await figureOf(chart, false);
  const figure = { data, layout: { ...layout, ...caption } };
  const url = await imageOf(chart, figure, format, SAVED_WIDTH, format === "png" ? 2 : 1);
  save(url, chart, chart.dataset.kind, format);
}

async function drawChart(chart) {
  const { data, layout } = await figureOf(chart);
  // Without dragging, a finger on a chart scrolls the page.
  const config = { displayModeBar: false, responsive: true };
  chart.drawnWidth = chart.clientWidth;
  await Plotly.newPlot(chart, data, { ...layout, dragmode: false }, config);
  if (layout.meta) chart.on("plotly_click", ({ points }) => jumpToFit(layout.meta[points[0].y]));
  const box = chart.parentElement;
  if (!box.nextElementSibling?.matches(".on-paper")) {
    const buttons = ["svg", "png"].map((format) =>
      button(`Save as ${format.toUpperCase()}`, () => queue(() => saveChart(chart, format))),
    );
    const copy = element("img", { className: "on-paper", alt: chart.ariaLabel ?? "" });
    box.after(copy, element("p", { className: "tools" }, ...buttons));
  }
}

// Printing cannot wait for a chart to be drawn again, and an image shrinks to any paper.
async function copyForPaper(chart) {
  const copy = chart.parentElement.nextElementSibling;
  copy.src = await imageOf(chart, await figureOf(chart), "svg", PAPER_WIDTH);
}

// A hidden chart has no width, so each is drawn when its fit is shown.
async function drawVisibleCharts() {
  const isDue = (chart) => chart.drawnWidth !== chart.clientWidth || chart.closest("#comparison");
  // A fit that was chosen a moment ago has no form yet. Its own turn in the queue will come.
  const isReady = (chart) => !chart.closest(".person") || chart.closest(".person").trial;
  const charts = visible(".chart").filter(isDue).filter(isReady);
  for (const chart of charts) await drawChart(chart);
  for (const chart of charts) await copyForPaper(chart);
}

function sayFailure(error) {
  const notice = document.getElementById("failure");
  notice.textContent = "This browser could not draw every chart and table. The words are whole.";
  notice.hidden = false;
  console.error(error);
}

// A phone hides scroll bars, and half of a map could pass for all of it.
const cropWatcher = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    const needed = parseFloat(target.firstElementChild.style.minWidth) || target.scrollWidth;
    requestAnimationFrame(() => {
      const isCropped = target.classList.toggle("cropped", needed > target.clientWidth);
      target.toggleAttribute("tabindex", isCropped);
      if (isCropped) target.tabIndex = 0;
    });
  }
});
for (const box of document.querySelectorAll(".scrolls")) cropWatcher.observe(box);

let drawing = loadPlotly().catch(sayFailure);

function queue(task) {
  drawing = drawing.then(task).catch(sayFailure);
}

let unfolded = [];
addEventListener("beforeprint", () => {
  unfolded = [...document.querySelectorAll("details:not([open])")];
  for (const details of unfolded) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of unfolded) details.open = false;
});
