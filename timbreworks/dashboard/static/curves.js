// The curves of one run or of many. All charts share their smoothing, x axis and zoom.
"use strict";
if (byId("curve-lines")) {
  const MAX_MARKED_POINTS = 60;
  const FEW_RUNS = 8;
  const PARAMETERS = ["smooth", "x", "log", "from", "to"];
  const { runs, unit, isSample } = dataOf("curve-lines");
  const isTime = () => address.get("x") === "time" && unit === "step";
  const windowSteps = () => Math.max(address.number("smooth") ?? 0, 0);
  const span = () => [address.number("from") ?? -Infinity, address.number("to") ?? Infinity]; // steps, or minutes

  // The mean over a window that is centred on each point, so that it does not lag.
  const smoothed = ([steps, values], width) => {
    let [first, end, sum] = [0, 0, 0];
    const means = steps.map((step) => {
      while (steps[end] <= step + width / 2) sum += values[end++];
      while (steps[first] < step - width / 2) sum -= values[first++];
      return sum / (end - first);
    });
    return [steps, means];
  };

  const minutesAt = (steps, [known, seconds]) => {
    let at = 0;
    return steps.map((step) => {
      while (known[at] < step) at++;
      if (at === known.length) return seconds.at(-1) / 60;
      const share = at ? (known[at] - step) / (known[at] - known[at - 1]) : 0;
      return (seconds[at] - (share && share * (seconds[at] - seconds[at - 1]))) / 60;
    });
  };

  // Only what is in the span and a point to each side, so that the y axis fits it.
  const placed = ([steps, values], clock) => {
    const x = isTime() ? minutesAt(steps, clock) : steps;
    const [from, to] = span();
    const first = Math.max(x.findLastIndex((value) => value <= from), 0);
    const end = x.findIndex((value) => value >= to) + 1 || x.length;
    return { x: x.slice(first, end), y: values.slice(first, end) };
  };

  const linesOf = ({ points, means, clock }, { name, colour }) => {
    const raw = { ...placed(points, clock), colour };
    const hasDots = raw.x.length <= (runs.length > FEW_RUNS ? 1 : MAX_MARKED_POINTS);
    // Trials do not follow from one another, so no line joins them.
    if (unit === "trial") return [{ ...raw, name, width: 0, hasDots: true }];
    if (!windowSteps()) return [{ ...raw, name, width: hasDots ? 1.5 : 1, hasDots }];
    const smooth = { ...placed(smoothed(means ?? points, windowSteps()), clock), colour, name, width: 1.5, hasDots };
    return runs.length > FEW_RUNS ? [smooth] : [{ ...raw, width: 1, opacity: 0.2 }, smooth];
  };

  const zoom = (from, to) => {
    const rounded = (value) => (value === undefined ? "" : isTime() ? +value.toFixed(3) : Math.round(value));
    address.set({ from: rounded(from), to: rounded(to) });
  };

  const draw = (plot, series) => {
    const drawable = (one) => one && (one.clock || !isTime());
    const lines = series.flatMap((one, at) => (drawable(one) ? linesOf(one, runs[at]) : []));
    const isLog = address.get("log") === "1" && lines.every(({ y }) => y.every((value) => value > 0));
    if (series.some((one) => one && !drawable(one))) byId("untimed").hidden = false;
    plot.chart ??= new LineChart(plot, zoom);
    plot.chart.draw(lines, { title: isTime() ? "minutes" : unit, span: span(), isLog, isWhole: !isTime() });
  };

  const requestFor = (plot) => {
    const query = new URLSearchParams([["metric", plot.dataset.metric], ...runs.map(({ id }) => ["run", id])]);
    const [first, last] = span().map((end) => end * (isTime() ? 60 : 1));
    if (isTime()) query.set("x", "time");
    if (Number.isFinite(first)) query.set("first", first);
    if (Number.isFinite(last)) query.set("last", last);
    if (query.has("first") || query.has("last")) query.set("margin", windowSteps() / 2);
    return `/curves?${query}`;
  };

  const fetched = (request) => fetch(request).then((found) => (found.ok ? found.json() : null), () => null);

  // The first look at a long log indexes it, which keeps the server busy. All charts get their samples before.
  const samples = [];
  let isIndexed = !isSample;
  const drawSample = async (plot) => {
    byId("indexing").hidden = false;
    samples.push(fetched(`${requestFor(plot)}&sample=1`).then((series) => series && draw(plot, series)));
    await samples.at(-1);
    await Promise.all(samples);
  };

  for (const plot of document.querySelectorAll(".curve")) {
    let [asked, answer, turn] = [null, null, 0];
    const seriesOf = () => {
      if (plot.dataset.series) return dataOf(plot.dataset.series);
      const wanted = requestFor(plot) + plot.parentElement.querySelector("[data-points]").dataset.points;
      if (wanted !== asked) answer = fetched(requestFor(plot));
      asked = wanted;
      return answer;
    };
    charts.whenNear(plot, ["curves"], async () => {
      const ownTurn = ++turn;
      plot.ariaBusy = true;
      if (!isIndexed && ownTurn === 1) await drawSample(plot);
      const series = await seriesOf();
      byId("indexing").hidden = isIndexed = true;
      if (!series) asked = null; // the next refresh asks again
      else if (ownTurn === turn) draw(plot, series);
      if (ownTurn === turn) plot.ariaBusy = false;
    });
  }

  const showState = () => {
    byId("untimed").hidden = true;
    byId("unzoom").hidden = !address.get("from") && !address.get("to");
  };
  address.watch(PARAMETERS, (changed) => {
    if (changed.includes("x")) return zoom(); // they were of the other unit
    showState();
    document.dispatchEvent(new Event("curves"));
  });
  byId("unzoom").addEventListener("click", () => {
    byId("curve-options").querySelector("summary").focus();
    zoom();
  });
  showState();
}
