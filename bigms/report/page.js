"use strict";

async function unpack(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) bytes[i] = binary.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).text();
}

async function loadPlotly() {
  const script = document.createElement("script");
  script.textContent = await unpack(document.getElementById("plotly").textContent);
  document.head.append(script);
}

// A hidden chart has no width, so each is drawn when its fit is shown.
async function drawVisibleCharts() {
  for (const chart of document.querySelectorAll(".chart")) {
    if (chart.closest("[hidden]")) continue;
    const { data, layout } = JSON.parse(await unpack(chart.dataset.figure));
    // Without dragging, a finger on a chart scrolls the page.
    const config = { displayModeBar: false, responsive: true };
    await Plotly.newPlot(chart, data, { ...layout, dragmode: false }, config);
    chart.classList.add("drawn");
  }
}

function sayFailure(error) {
  const notice = document.getElementById("failure");
  notice.textContent = "This browser could not draw the charts. The words and tables are whole.";
  notice.hidden = false;
  console.error(error);
}

// A phone hides scroll bars, and half of a map could pass for all of it.
const cropWatcher = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    const needed = parseFloat(target.firstElementChild.style.minWidth) || target.scrollWidth;
    requestAnimationFrame(() => target.classList.toggle("cropped", needed > target.clientWidth));
  }
});
for (const box of document.querySelectorAll(".scrolls")) cropWatcher.observe(box);

let drawing = loadPlotly().then(drawVisibleCharts).catch(sayFailure);

document.getElementById("fit")?.addEventListener("change", (event) => {
  for (const article of document.querySelectorAll("article")) {
    article.hidden = article.dataset.fit !== event.target.value;
  }
  drawing = drawing.then(drawVisibleCharts).catch(sayFailure);
});
