// Lines on a canvas, with a label under the pointer and a drag to zoom. Plotly takes seconds over fifty curves.
"use strict";
class LineChart {
  static #MARGIN = { top: 10, right: 18, bottom: 40 };
  static #MIN_DRAG_PIXELS = 6;
  static #MAX_LABELLED = 8; // lines. Of more, only the nearest is named
  #plot;
  #canvas = element("canvas");
  #band = element("div", { className: "band", hidden: true });
  #label = element("div", { className: "pointed", hidden: true });
  #scales = null;
  #dragStart = null;

  // `onZoom` gets the ends of the chosen range, or nothing for the whole.
  constructor(plot, onZoom) {
    this.#plot = plot;
    plot.append(this.#canvas, this.#band, this.#label);
    new ResizeObserver(() => plot.data && this.#paint()).observe(plot);
    const on = (name, callback) => this.#canvas.addEventListener(name, (event) => this.#scales && callback(event));
    on("pointerdown", (event) => {
      this.#dragStart = event.button ? null : event.offsetX;
      this.#canvas.setPointerCapture(event.pointerId);
      this.#point(event);
    });
    on("pointermove", (event) => this.#point(event));
    on("pointerup", ({ offsetX }) => {
      const ends = [this.#dragStart ?? offsetX, offsetX].sort((a, b) => a - b);
      this.#dragStart = null;
      if (ends[1] - ends[0] < LineChart.#MIN_DRAG_PIXELS) return;
      this.#hide();
      onZoom(...ends.map(this.#scales.x.valueAt));
    });
    on("pointercancel", () => this.#hide());
    on("pointerleave", ({ pointerType }) => pointerType !== "touch" && this.#hide());
    on("dblclick", () => onZoom());
  }

  // A line has x, y, colour and width, and may have a name, opacity and `hasDots`. `layout` has title, span and isLog.
  draw(data, layout) {
    Object.assign(this.#plot, { data, layout });
    this.#paint();
  }

  static #extent(lines, axis) {
    let [low, high] = [Infinity, -Infinity];
    for (const line of lines) for (const value of line[axis]) [low, high] = [Math.min(low, value), Math.max(high, value)];
    return low > high ? [1, 2] : [low, high];
  }

  static #scale([low, high], [first, last], isLog, padding) {
    const [forth, back] = isLog ? [Math.log10, (value) => 10 ** value] : [Number, Number];
    const room = padding * (forth(high) - forth(low)) || (high > low ? 0 : Math.abs(forth(low)) / 10 || 1);
    const [start, length] = [forth(low) - room, forth(high) - forth(low) + 2 * room];
    return {
      pixelOf: (value) => first + ((forth(value) - start) / length) * (last - first),
      valueAt: (pixel) => back(start + Math.min(Math.max((pixel - first) / (last - first), 0), 1) * length),
      range: [back(start), back(start + length)],
    };
  }

  // Round values, about `count` of them, each with its text.
  static #ticks([low, high], count, isLog, leastStep = 0) {
    const series = (first, last) => Array.from({ length: Math.min(Math.floor(last) - Math.ceil(first) + 1, 400) }, (_, at) => Math.ceil(first) + at);
    const rough = (high - low) / count;
    const step = Math.max([1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= 0.8 * rough), leastStep);
    let values = series(low / step, high / step).map((multiple) => multiple * step);
    if (isLog && high / low > 8) {
      const decades = series(Math.log10(low) - 1, Math.log10(high));
      const digits = high / low > 300 ? [1] : [1, 2, 5];
      const kept = decades.filter((power) => power % Math.ceil(decades.length / (count + 2)) === 0);
      values = kept.flatMap((power) => digits.map((digit) => digit * 10 ** power)).filter((value) => value >= low && value <= high);
    }
    return values.map((value) => [value, LineChart.#text(value, 10)]);
  }

  static #text(value, digits) {
    const [rounded, size] = [Number(value.toPrecision(digits)) + 0, Math.abs(value)];
    return size && (size < 1e-3 || size >= 1e8) ? rounded.toExponential() : rounded.toLocaleString("en", { maximumFractionDigits: 12 });
  }

  #paint() {
    const { data, layout, clientWidth: width, clientHeight: height } = this.#plot;
    const style = getComputedStyle(this.#plot);
    const pen = Object.assign(this.#canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio }).getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font: `12px ${style.fontFamily}`, textBaseline: "middle", lineJoin: "bevel" });

    const [top, right, bottom] = [LineChart.#MARGIN.top, width - LineChart.#MARGIN.right, height - LineChart.#MARGIN.bottom];
    const y = LineChart.#scale(LineChart.#extent(data, "y"), [bottom, top], layout.isLog, 0.05);
    const yTicks = LineChart.#ticks(y.range, (bottom - top) / 40, layout.isLog);
    const left = 18 + Math.max(16, ...yTicks.map(([, text]) => pen.measureText(text).width));
    const ends = LineChart.#extent(data, "x").map((end, at) => (Number.isFinite(layout.span[at]) ? layout.span[at] : end));
    const x = LineChart.#scale(ends.sort((a, b) => a - b), [left, right], false, 0.02);
    const xTicks = LineChart.#ticks(x.range, (right - left) / 95, false, layout.isWhole ? 1 : 0);
    this.#scales = { x, y };

    pen.fillStyle = style.getPropertyValue("--line");
    for (const [value] of xTicks) pen.fillRect(Math.round(x.pixelOf(value)), top, 1, bottom - top);
    for (const [value] of yTicks) pen.fillRect(left, Math.round(y.pixelOf(value)), right - left, 1);
    Object.assign(pen, { fillStyle: style.getPropertyValue("--muted"), textAlign: "right" });
    for (const [value, text] of yTicks) pen.fillText(text, left - 6, y.pixelOf(value));
    pen.textAlign = "center";
    for (const [value, text] of xTicks) pen.fillText(text, Math.min(x.pixelOf(value), width - pen.measureText(text).width / 2), bottom + 12);
    pen.fillText(layout.title, (left + right) / 2, bottom + 30);

    pen.rect(left, 0, right - left, bottom + 4);
    pen.clip();
    for (const line of data) {
      const points = line.x.map((value, at) => [x.pixelOf(value), y.pixelOf(line.y[at])]);
      Object.assign(pen, { strokeStyle: line.colour, fillStyle: line.colour, lineWidth: line.width, globalAlpha: line.opacity ?? 1 });
      pen.beginPath();
      for (const point of line.width ? points : []) pen.lineTo(...point);
      pen.stroke();
      pen.beginPath();
      for (const [across, down] of line.hasDots ? points : []) pen.roundRect(across - 3, down - 3, 6, 6, 3);
      pen.fill();
    }
  }

  #hide() {
    this.#dragStart = null;
    this.#band.hidden = this.#label.hidden = true;
  }

  #point({ offsetX, offsetY }) {
    const { x, y } = this.#scales;
    const nearestOf = (items, distance) => items.reduce((best, item) => (distance(item) < distance(best) ? item : best));
    const named = this.#plot.data.filter((line) => line.name && line.x.length);
    if (!named.length) return;
    const isMany = named.length > LineChart.#MAX_LABELLED;
    const distance = ({ line, at }) => Math.hypot(x.pixelOf(line.x[at]) - offsetX, isMany ? y.pixelOf(line.y[at]) - offsetY : 0);
    const found = named.map((line) => nearestOf(line.x.map((_, at) => ({ line, at })), distance));
    const nearest = nearestOf(found, distance);
    const shown = isMany ? [nearest] : found.filter((point) => distance(point) <= distance(nearest) + 20);
    const rows = shown.map(({ line, at }) => {
      const dot = element("i", { className: "dot", style: `background: ${line.colour}` });
      return element("div", {}, dot, element("b", {}, LineChart.#text(line.y[at], 5)), named.length > 1 ? ` ${line.name}` : "");
    });
    const place = nearest.line.x[nearest.at];
    const heading = `${this.#plot.layout.title} ${LineChart.#text(place, this.#plot.layout.isWhole ? 15 : 4)}`;
    this.#label.replaceChildren(element("div", { className: "muted" }, heading), ...rows);
    this.#label.classList.toggle("on-left", offsetX > this.#plot.clientWidth / 2);
    const [from, to] = this.#dragStart === null ? Array(2).fill(x.pixelOf(place)) : [this.#dragStart, offsetX];
    Object.assign(this.#band.style, { left: `${Math.min(from, to)}px`, width: `${Math.abs(to - from)}px` });
    this.#band.hidden = this.#label.hidden = false;
  }
}
