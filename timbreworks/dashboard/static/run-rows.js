// The list's rows, of runs or of groups, as a table and as CSV.
"use strict";
const runRows = (() => {
  const TITLES = new Map(Object.entries({ run: "Run", kind: "Kind", status: "Status", progress: "Progress", left: "Time left", headline: "Headline", updated: "Updated", "#runs": "Runs" }));
  const WIDE_ONLY = ["kind", "updated"];
  const clock = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
  const muted = (text) => element("span", { className: "muted" }, text);
  const count = (value) => value.toLocaleString("en");

  // These two follow rendering.py.
  const figure = (value, digits = 4) => {
    if (typeof value !== "number" || Number.isSafeInteger(value)) return String(value ?? "–");
    const size = Math.abs(value);
    if (size >= 1e4 && size < 1e7) return count(Math.round(value));
    const rounded = Number(value.toPrecision(digits));
    return size < 1e-4 || size >= 1e7 ? rounded.toExponential() : String(rounded);
  };
  const duration = (seconds, hours = seconds / 3600) => {
    if (hours >= 1.5) return hours >= 48 ? `${(hours / 24).toFixed(1)} days` : `${hours.toFixed(1)} h`;
    return seconds >= 90 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds)} s`;
  };

  const linkTo = (id) => byId("chosen").dataset.link.replace("{}", id);

  const runCell = (table, run, column) => {
    const of = (name) => table.cells(name)[run];
    const value = of(column);
    if (column === "run") {
      const link = element("a", { id: `open-${of("#id")}`, href: linkTo(of("#id")) }, value);
      return of("#note") ? [link, element("small", {}, of("#note"))] : [link];
    }
    if (column === "progress" && value === null) return [of("#done") === null ? "" : count(of("#done"))];
    if (value === null) return [TITLES.has(column) ? "" : "–"];
    if (column === "status") return [element("span", { className: `badge ${value}` }, value)];
    if (column === "progress") return [element("progress", { value, ariaHidden: true }), ` ${count(of("#done"))} / ${count(of("#total"))}`];
    if (column === "left") return [of("status") === "running" ? `${duration(value)} left` : ""];
    if (column === "headline") return [muted(of("metric")), ` ${figure(value)}`];
    return [column === "updated" ? muted(clock.format(new Date(value))) : figure(value)];
  };

  const isAveraged = (table, column) => column === "headline" || (table.has(column) && table.role(column) === "metric");

  const groupValue = (table, runs, column) => {
    if (column === "#runs") return runs.length;
    if (isAveraged(table, column)) return table.spread(runs, column).mean;
    return table.variety(column, runs) > 1 ? "various" : table.cells(column)[runs[0]];
  };

  const groupCell = (table, runs, column, open) => {
    if (column === "#runs") {
      return [element("button", { type: "button", className: "link", onclick: () => open(runs) }, `${count(runs.length)} ${runs.length > 1 ? "runs" : "run"}`)];
    }
    if (!isAveraged(table, column)) return [figure(groupValue(table, runs, column))];
    const { mean, deviation } = table.spread(runs, column);
    const name = column === "headline" && mean !== null ? [muted(`${table.cells("metric")[runs[0]]} `)] : [];
    return [...name, figure(mean), deviation === null ? "" : muted(` ± ${figure(deviation, 2)}`)];
  };

  const classOf = (column) => (WIDE_ONLY.includes(column) ? "wide-only" : TITLES.has(column) ? "" : "further");

  // Each of `view.rows` is a list of runs. `actions` has sort, open and, where runs can be ticked, tickBox.
  const show = (table, view, actions) => {
    const tickCell = (tag, runs, id, name) => (actions.tickBox ? [element(tag, { className: "tick" }, actions.tickBox(runs, id, name))] : []);
    const heading = (column) => {
      const button = element("button", { type: "button", id: `sort-${column}`, onclick: () => actions.sort(column) }, TITLES.get(column) ?? column);
      const ariaSort = column === view.sortColumn ? (view.isDescending ? "descending" : "ascending") : null;
      return element("th", { scope: "col", className: classOf(column), ariaSort }, button);
    };
    const row = (runs) => {
      const [id, name] = ["#id", "run"].map((column) => table.cells(column)[runs[0]]);
      const cells = view.columns.map((column) => {
        const content = view.isGrouped ? groupCell(table, runs, column, actions.open) : runCell(table, runs[0], column);
        const cell = element(column === "run" ? "th" : "td", { className: classOf(column) }, ...content.filter(Boolean));
        if (column === "run") cell.scope = "row";
        cell.dataset.column = column;
        return cell;
      });
      return element("tr", {}, ...tickCell("td", runs, id, view.isGrouped ? `the group of ${name}` : name), ...cells);
    };
    const headings = element("tr", {}, ...tickCell("th", view.rows.flat(), "all", "all"), ...view.columns.map(heading));
    byId("runs").replaceChildren(element("thead", {}, headings), element("tbody", {}, ...view.rows.slice(0, view.limit).map(row)));
  };

  // A leading apostrophe keeps a spreadsheet from running text as a formula.
  const csvCell = (value) => {
    if (typeof value !== "string") return value ?? "";
    const text = /^ *[=+\-@\t\r\n]/.test(value) ? `'${value}` : value;
    return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };

  const csv = (table, view) => {
    const fields = view.columns
      .flatMap((column) => (column === "headline" ? ["metric", column] : [column]))
      .flatMap((column) => {
        if (!view.isGrouped) return [[column, ([run]) => table.cells(column)[run]]];
        if (!isAveraged(table, column)) return [[column.replace(/^#/, ""), (runs) => groupValue(table, runs, column)]];
        return ["mean", "deviation"].map((what) => [`${column} ${what}`, (runs) => table.spread(runs, column)[what]]);
      });
    const lines = [fields.map(([name]) => name), ...view.rows.map((runs) => fields.map(([, valueOf]) => valueOf(runs)))];
    return lines.map((line) => `${line.map(csvCell).join()}\n`).join("");
  };

  return { show, csv, figure, groupValue, linkTo };
})();
