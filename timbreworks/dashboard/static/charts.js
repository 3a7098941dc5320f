// Draws the page's figures in the colours of its theme.
"use strict";
{
  const CONFIG = {
    responsive: true,
    displaylogo: false,
    typesetMath: false,
    showTips: false,
    modeBarButtons: [["toImage", "resetScale2d"]],
  };
  const logScale = document.getElementById("log-scale");

  // The chosen trial's points, wherever they lie among the traces.
  const highlight = (traces, colour) => {
    const pick = (axis) => traces.flatMap((trace) => trace[axis].filter((_, at) => trace.customdata[at] === sampleSets.shown()));
    const x = pick("x");
    const marker = { size: x.length > 1 ? 9 : 20, symbol: "circle-open", color: colour, line: { width: 2 } };
    return { x, y: pick("y"), mode: "lines+markers", marker, line: { color: colour, width: 2.5 }, hoverinfo: "skip", showlegend: false };
  };

  const draw = (plot) => {
    const { data, layout } = JSON.parse(document.getElementById(plot.dataset.figure).textContent);
    const style = getComputedStyle(plot);
    const [text, muted, line, card] = ["text", "muted", "line", "card"].map((name) => style.getPropertyValue(`--${name}`));
    const axis = (given) => ({
      gridcolor: line,
      zeroline: false,
      automargin: true,
      exponentformat: "SI",
      ...given,
      title: { standoff: 6, ...given?.title },
    });
    const isCurve = plot.matches(".curve");
    const isLog = isCurve && logScale.checked && data.every((trace) => trace.y.every((value) => value > 0));
    const themed = {
      showlegend: false,
      hovermode: "closest",
      ...layout,
      uirevision: String(isLog), // a zoom outlasts a refresh
      margin: { l: 12, r: 16, t: 12, b: 12 },
      font: { family: style.fontFamily, size: 12, color: muted },
      paper_bgcolor: card,
      plot_bgcolor: card,
      modebar: { bgcolor: card, color: muted, activecolor: text },
      hoverlabel: { bgcolor: card, bordercolor: line, font: { color: text }, ...layout.hoverlabel },
      annotations: layout.annotations?.map((label) => ({ bgcolor: card, opacity: 0.9, font: { color: text, size: 11 }, ...label })),
      xaxis: axis(layout.xaxis),
      yaxis: axis({ exponentformat: "e", ...layout.yaxis, type: isLog ? "log" : "linear" }),
    };
    const isFirst = !plot.data;
    Plotly.react(plot, isCurve ? data : [...data, highlight(data, text)], themed, CONFIG);
    if (isFirst && !isCurve) plot.on("plotly_click", ({ points }) => sampleSets.hear(points[0].customdata));
  };

  // A chart is drawn when it first comes near the window.
  const drawn = new Set();
  const watcher = new IntersectionObserver(
    (sightings) => {
      for (const { target } of sightings.filter(({ isIntersecting }) => isIntersecting)) {
        watcher.unobserve(target);
        drawn.add(target);
        draw(target);
      }
    },
    { rootMargin: "1500px" },
  );
  document.querySelectorAll(".plot").forEach((plot) => watcher.observe(plot));
  for (const name of ["refreshed", "theme"]) document.addEventListener(name, () => drawn.forEach(draw));
  document.addEventListener("sample-set", () => [...drawn].filter((plot) => plot.matches(".picks")).forEach(draw));
  logScale?.addEventListener("change", () => drawn.forEach(draw));
}
