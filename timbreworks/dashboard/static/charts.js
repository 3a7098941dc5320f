// Draws figures in the colours of the page's theme. Plotly is large, and is loaded only for a chart.
"use strict";
const charts = (() => {
  const CONFIG = {
    responsive: true,
    displaylogo: false,
    typesetMath: false,
    showTips: false,
    doubleClick: "autosize",
    modeBarButtons: [["toImage", "autoScale2d"]],
  };
  const source = document.currentScript.src.replace(/[^/]*$/, "plotly.min.js");
  let loading = null;
  const load = () => (loading ??= new Promise((onload) => document.head.append(element("script", { src: source, onload }))));

  // Plotly reads tags, links among them, in any label.
  const plainText = (text) => element("span", {}, text).innerHTML.replaceAll("&nbsp;", " ");

  // Plotly's own ticks for a few decades run into one another.
  const spansDecades = (traces, axis) => {
    const values = traces.flatMap((trace) => trace[axis]).filter((value) => value > 0);
    const ratio = values.reduce((a, b) => Math.max(a, b), 0) / values.reduce((a, b) => Math.min(a, b), Infinity);
    return ratio >= 100 && ratio < 1e7;
  };

  // `events` are Plotly's, by name. Those of a chart's first drawing stay.
  const draw = async (plot, { data, layout }, events = {}) => {
    await load();
    const style = getComputedStyle(plot);
    const [text, muted, line, card] = ["text", "muted", "line", "card"].map((name) => style.getPropertyValue(`--${name}`));
    const axis = (given, name) => ({
      ...(given?.type === "log" && spansDecades(data, name) && { dtick: 1 }),
      gridcolor: line,
      zeroline: false,
      automargin: true,
      exponentformat: "SI",
      ...given,
      title: { standoff: 6, ...given?.title },
    });
    const themed = {
      showlegend: false,
      hovermode: "closest",
      ...layout,
      margin: { l: 12, r: 16, t: 12, b: 12 },
      font: { family: style.fontFamily, size: 12, color: muted },
      paper_bgcolor: card,
      plot_bgcolor: card,
      modebar: { bgcolor: card, color: muted, activecolor: text },
      hoverlabel: { bgcolor: card, bordercolor: line, font: { color: text }, namelength: -1 },
      annotations: layout.annotations?.map((label) => ({ bgcolor: card, opacity: 0.9, font: { color: text, size: 11 }, ...label })),
      xaxis: axis(layout.xaxis, "x"),
      yaxis: axis({ exponentformat: "e", ...layout.yaxis }, "y"),
    };
    const outlined = data.map((trace) => (trace.type === "bar" ? { ...trace, marker: { line: { color: card, width: 1 }, ...trace.marker } } : trace));
    const isFirst = !plot.data;
    const drawing = Plotly.react(plot, outlined, themed, CONFIG);
    if (isFirst) for (const [name, callback] of Object.entries(events)) plot.on(`plotly_${name}`, callback);
    await drawing;
  };

  // As `draw`, with the zoom kept in the address.
  const drawZoomable = async (plot, { data, layout }, events = {}) => {
    const name = `zoom-${plot.id}`;
    const ends = address.get(name).split(",").map(parseFloat);
    const ranged = (axis, range) => (ends.length === 4 && ends.every(Number.isFinite) ? { ...axis, range, autorange: false } : axis);
    const relayout = (change) => {
      const { xaxis, yaxis } = plot.layout;
      if (!Object.keys(change).some((key) => key.includes("range"))) return;
      const isWhole = Object.keys(change).some((key) => key.includes("autorange"));
      address.set({ [name]: isWhole ? "" : [...xaxis.range, ...yaxis.range].map((end) => +end.toPrecision(6)).join() });
    };
    const zoomed = { ...layout, xaxis: ranged(layout.xaxis, ends.slice(0, 2)), yaxis: ranged(layout.yaxis, ends.slice(2)) };
    await draw(plot, { data, layout: zoomed }, { relayout, ...events });
    plot.ariaBusy = false;
  };

  // Calls back when a chart first comes near the window, and from then on at each of the events.
  const whenNear = (plot, eventNames, callback) => {
    const watcher = new IntersectionObserver(
      (sightings) => {
        if (!sightings.some(({ isIntersecting }) => isIntersecting)) return;
        watcher.disconnect();
        for (const name of ["refreshed", "theme", ...eventNames]) document.addEventListener(name, callback);
        callback();
      },
      { rootMargin: "1500px" },
    );
    watcher.observe(plot);
  };

  // The chosen trial's points, wherever they lie among the traces.
  const highlight = (traces, colour) => {
    const points = traces.flatMap((trace) =>
      (trace.customdata ?? []).flatMap((name, at) =>
        name === sampleSets.shown() ? [[trace.base ? trace.base[at] + trace.x[at] / 2 : trace.x[at], trace.y[at]]] : [],
      ),
    );
    const marker = { size: points.length > 1 ? 9 : 18, symbol: "circle-open", color: colour, line: { width: 2 } };
    const style = { mode: "lines+markers", marker, line: { color: colour, width: 2.5 }, hoverinfo: "skip", showlegend: false };
    return { x: points.map(([x]) => x), y: points.map(([, y]) => y), ...style };
  };

  for (const plot of document.querySelectorAll("[data-figure]")) {
    const picksTrials = plot.matches(".picks");
    whenNear(plot, picksTrials ? ["sample-set"] : [], () => {
      const figure = dataOf(plot.dataset.figure);
      if (picksTrials) figure.data.push(highlight(figure.data, getComputedStyle(plot).color));
      drawZoomable(plot, figure, picksTrials ? { click: ({ points }) => sampleSets.hear(points[0].customdata) } : {});
    });
  }
  return { drawZoomable, plainText, whenNear };
})();
