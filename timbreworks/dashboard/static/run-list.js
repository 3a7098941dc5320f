// The list of runs: from the address to a view, and from the controls to the address.
"use strict";
if (byId("chosen")) {
  // A browser takes far longer to lay out a row than to filter one.
  const [FIRST_ROWS, MORE_ROWS] = [100, 400];
  const BUT_FOR_SEED = "#seeds";
  const MAX_COLOURED_GROUPS = 8;
  const page = byId("chosen");
  const mostTicked = Number(page.dataset.most);
  const controlOf = (name) => page.querySelector(`[data-view="${name}"]`);
  let table = new RunTable(dataOf("run-table"));
  let soundFilter = ""; // while a term is being typed, the last whole filter stands
  let view = null;

  const isSeed = (name) => /(^|\.)seed$|^wandb\./.test(name);
  const differing = (role, runs) => table.names(role).filter((name) => table.variety(name, runs) > 1);

  const termsOf = () => {
    let [terms, problem] = [[], ""];
    for (const filter of [address.get("filter"), soundFilter]) {
      try {
        [terms, soundFilter] = [table.parse(filter), filter];
        break;
      } catch (error) {
        problem ||= error.message;
      }
    }
    Object.assign(byId("filter-problem"), { textContent: problem, hidden: !problem });
    controlOf("filter").ariaInvalid = Boolean(problem);
    const chosen = ["kind", "status"].filter(address.get);
    return [...terms, ...chosen.map((column) => ({ column, holds: (run) => table.cells(column)[run] === address.get(column) }))];
  };

  const viewOf = () => {
    const terms = termsOf();
    const runs = table.matching(terms);
    const group = address.get("group");
    const isGrouped = group === BUT_FOR_SEED || table.has(group);
    const keys = group === BUT_FOR_SEED ? differing("setting", runs).filter((name) => !isSeed(name)) : isGrouped ? [group] : [];
    const sort = address.get("sort") || (isGrouped ? "headline" : "-updated");
    const wanted = sort.replace(/^-/, "");
    const named = [...address.all("column"), ...terms.map(({ column }) => column), wanted];
    const further = named.filter((name) => table.has(name) && table.role(name) !== "basic");
    const basic = isGrouped ? [...keys, "kind", "#runs", "headline"] : ["run", "kind", "status", "progress", "left", "headline"];
    const columns = [...new Set([...basic, ...further, ...(isGrouped ? [] : ["updated"])])];
    const sortColumn = columns.includes(wanted) ? wanted : columns[0];
    const isDescending = sort.startsWith("-");
    const first = (name) => (members) => table.cells(name)[members[0]];
    const valueOf = (members) => runRows.groupValue(table, members, sortColumn);
    const rows = isGrouped
      ? RunTable.sorted(table.groups(runs, keys), isDescending, valueOf, sortColumn === "headline" ? first("metric") : () => "", first("run"))
      : table.sorted(runs, sortColumn, isDescending).map((run) => [run]);
    return { runs, rows, keys, columns, isGrouped, sortColumn, isDescending, limit: address.number("rows") ?? FIRST_ROWS };
  };

  // `groups` are titles with lists of values. An open list is left alone unless it has changed.
  const offer = (select, groups) => {
    const chosen = select.dataset.view && address.get(select.dataset.view);
    const known = [...select.querySelectorAll(":scope > option")].map(({ value }) => value).concat(...groups.map(([, values]) => values));
    const all = [...groups, ["Chosen", chosen && !known.includes(chosen) ? [chosen] : []]].filter(([, values]) => values.length);
    if (select.offered === (select.offered = JSON.stringify(all))) return;
    for (const old of select.querySelectorAll("optgroup")) old.remove();
    select.append(...all.map(([label, values]) => element("optgroup", { label }, ...values.map((value) => new Option(value, value)))));
  };

  const showOptions = () => {
    const withVariety = (role, ...varieties) => table.names(role).filter((name) => varieties.includes(table.variety(name, view.runs)));
    const settings = ["Settings that differ", withVariety("setting", 2)];
    const metrics = ["Metrics", withVariety("metric", 1, 2).sort((a, b) => b.startsWith("val_") - a.startsWith("val_"))];
    const same = ["Settings that do not differ", withVariety("setting", 1)];
    offer(byId("add-column"), [settings, metrics, same].map(([title, names]) => [title, names.filter((name) => !view.columns.includes(name))]));
    offer(controlOf("group"), [settings, ["Other", ["kind", "status"]], same]);
    offer(controlOf("across"), [settings, metrics, same]);
    offer(controlOf("up"), [metrics, settings]);
    byId("columns").replaceChildren(
      ...address.all("column").map((name) => {
        const onclick = () => (byId("add-column").focus(), address.set({ column: address.all("column").filter((other) => other !== name) }));
        return element("button", { type: "button", className: "chip", ariaLabel: `Remove ${name}`, onclick }, `${name} ×`);
      }),
    );
  };

  const showScatter = () => {
    const across = address.get("across");
    const up = table.has(address.get("up")) ? address.get("up") : "headline";
    const [xs, ys, names, ids] = [across, up, "run", "#id"].map((name) => table.cells(name));
    const placed = view.runs.filter((run) => xs[run] !== null && ys[run] !== null);
    const metrics = new Set(placed.map((run) => table.cells("metric")[run]));
    const axis = (cells, title, mayBeLog) => {
      const isNumeric = placed.every((run) => typeof cells[run] === "number");
      const isLog = isNumeric && mayBeLog && placed.every((run) => cells[run] > 0);
      const layout = { title: { text: charts.plainText(title) }, type: isLog ? "log" : isNumeric ? "linear" : "category", exponentformat: "e" };
      return { layout, of: (run) => (isNumeric ? cells[run] : charts.plainText(runRows.figure(cells[run]))) };
    };
    const x = axis(xs, across, address.get("log") === "1");
    const y = axis(ys, up === "headline" && metrics.size === 1 ? [...metrics][0] : up, false);
    const keys = [...(view.rows.length <= MAX_COLOURED_GROUPS ? view.keys : []), ...(up === "headline" && metrics.size > 1 ? ["metric"] : [])];
    const colours = page.dataset.colours.split(" ");
    const nameOf = (run) => keys.map((key) => `${key} = ${runRows.figure(table.cells(key)[run])}`).join(", ");
    const data = [...Map.groupBy(placed, nameOf)].map(([name, runs], at) => ({
      name: charts.plainText(name),
      x: runs.map(x.of),
      y: runs.map(y.of),
      text: runs.map((run) => charts.plainText(names[run])),
      customdata: runs.map((run) => ids[run]),
      mode: "markers",
      marker: { color: colours[at % colours.length], size: placed.length > 500 ? 5 : 9, opacity: 0.8 },
      hovertemplate: "%{text}<br>%{x}, %{y}<extra></extra>",
    }));
    const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom" };
    const click = ({ points }) => location.assign(runRows.linkTo(points[0].customdata));
    charts.drawZoomable(byId("scatter"), { data, layout: { xaxis: x.layout, yaxis: y.layout, showlegend: data.length > 1, legend } }, { click });
  };

  const tickBox = (runs, id, name) => {
    const ids = runs.slice(0, mostTicked).map((run) => table.cells("#id")[run]);
    const others = () => address.all("run").filter((ticked) => !ids.includes(ticked));
    const onchange = ({ target }) => address.set({ run: target.checked ? [...others(), ...ids].slice(0, mostTicked) : others() });
    return element("input", { type: "checkbox", id: `tick-${id}`, ariaLabel: `Choose ${name}`, ids, onchange });
  };

  const showTicks = () => {
    const ticked = new Set(address.all("run"));
    for (const box of byId("runs").querySelectorAll("input")) box.checked = box.ids.length > 0 && box.ids.every((id) => ticked.has(id));
    for (const button of page.querySelectorAll("[data-needs]")) button.disabled = ticked.size < button.dataset.needs;
    const counts = [`${view.runs.length.toLocaleString()} of ${table.count.toLocaleString()} runs`];
    if (view.isGrouped) counts.push(`${view.rows.length.toLocaleString()} ${view.rows.length === 1 ? "group" : "groups"}`);
    if (ticked.size) counts.push(`${ticked.size} ticked${ticked.size < mostTicked ? "" : " (the most)"}`);
    byId("shown").textContent = counts.join(", ");
  };

  const actions = {
    tickBox: page.querySelector("[data-needs]") && tickBox,
    sort: (column) => address.set({ sort: view.sortColumn === column && !view.isDescending ? `-${column}` : column }),
    open: ([run]) => {
      const quoted = (value) => (/^[^\s<>=!~"'|,]+$/.test(value) ? value : String(value).includes('"') ? `'${value}'` : `"${value}"`);
      const keys = [...new Set([...view.keys, ...differing("basic", view.runs).filter((name) => ["kind", "metric"].includes(name))])];
      const terms = keys.filter((key) => table.cells(key)[run] !== null).map((key) => `${key} = ${quoted(table.cells(key)[run])}`);
      address.set({ group: "", sort: "", filter: [soundFilter, ...terms].join(" ").trim() });
      byId("sort-run").focus();
    },
  };

  const show = () => {
    const focused = byId("runs").contains(document.activeElement) && document.activeElement.id;
    view = viewOf();
    runRows.show(table, view, actions);
    for (const name of ["kind", "status"]) offer(controlOf(name), [[controlOf(name).ariaLabel, [...new Set(table.cells(name))].filter(Boolean).sort()]]);
    if (!byId("options").hidden) showOptions();
    const hasScatter = table.has(address.get("across"));
    for (const part of page.querySelectorAll(".of-scatter")) part.hidden = !hasScatter;
    if (hasScatter) showScatter();
    const left = view.rows.length - view.limit;
    Object.assign(byId("show-more"), { hidden: left <= 0, textContent: `Show ${Math.min(left, MORE_ROWS)} more` });
    showTicks();
    address.show();
    if (focused) byId(focused)?.focus({ preventScroll: true });
  };

  const openOptions = (isOpen) => {
    byId("options").hidden = !isOpen;
    byId("open-options").ariaExpanded = isOpen;
    show();
  };

  byId("open-options").addEventListener("click", () => openOptions(byId("options").hidden));
  byId("show-more").addEventListener("click", () => address.set({ rows: view.limit + MORE_ROWS }));
  const addColumns = (names) => address.set({ column: [...new Set([...address.all("column"), ...names])] });
  byId("add").addEventListener("click", () => addColumns(byId("add-column").value ? [byId("add-column").value] : differing("setting", view.runs)));
  byId("csv").addEventListener("click", () => {
    const href = URL.createObjectURL(new Blob([runRows.csv(table, view)], { type: "text/csv" }));
    element("a", { href, download: "runs.csv" }).click();
  });
  for (const button of page.querySelectorAll("[data-needs]")) {
    const known = () => address.all("run").filter((id) => table.cells("#id").includes(id));
    button.addEventListener("click", () => location.assign(`${button.dataset.opens}?${new URLSearchParams(known().map((id) => ["run", id]))}`));
  }
  address.watch(["across", "up", "log"], () => address.set({ "zoom-scatter": "" }));
  address.watch(["filter", "kind", "status", "sort", "column", "group", "across", "up", "log", "rows"], show);
  address.watch(["run"], showTicks);
  document.addEventListener("theme", show);
  let shownJson = byId("run-table").textContent;
  document.addEventListener("refreshed", () => {
    if (shownJson === (shownJson = byId("run-table").textContent)) return;
    table = new RunTable(JSON.parse(shownJson));
    show();
  });
  openOptions(["column", "group", "across"].some(address.get));
}
