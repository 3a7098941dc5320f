// Sorting and filtering happen here, so that they work in an export too.
"use strict";
{
  const byText = new Intl.Collator(undefined, { numeric: true }).compare;

  const sort = (table) => {
    const heading = table.querySelector("[aria-sort]");
    if (!heading) return;
    const sign = heading.getAttribute("aria-sort") === "ascending" ? 1 : -1;
    const rows = [...table.tBodies[0].rows].map((row) => {
      const cell = row.cells[heading.cellIndex];
      const number = parseFloat(cell.dataset.value);
      const isBlank = "value" in cell.dataset && Number.isNaN(number);
      return { row, number, isBlank, group: cell.dataset.group ?? "", text: cell.textContent };
    });
    // Blanks come last either way, and a loss is never ranked against an accuracy.
    rows.sort(
      (a, b) => a.isBlank - b.isBlank || byText(a.group, b.group) || sign * (a.number - b.number || byText(a.text, b.text)),
    );
    table.tBodies[0].append(...rows.map(({ row }) => row));
  };

  for (const table of document.querySelectorAll("table.sortable")) {
    table.tHead.addEventListener("click", ({ target }) => {
      const heading = target.closest("button")?.parentElement;
      if (!heading) return;
      const order = heading.getAttribute("aria-sort") === "ascending" ? "descending" : "ascending";
      table.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", order);
      sort(table);
    });
    document.addEventListener("refreshed", () => sort(table));
  }

  const form = document.getElementById("chosen");
  const [name, kind, status] = ["name", "kind", "status"].map((what) => document.getElementById(`filter-${what}`));

  const showAll = document.getElementById("show-all");

  const offer = (select, values) => {
    const chosen = select.value;
    const wanted = ["", ...new Set([...values, chosen].filter(Boolean).sort())];
    if (select.length && wanted.join() === [...select.options].map((option) => option.value).join()) return;
    select.replaceChildren(...wanted.map((value) => new Option(value || select.dataset.all, value)));
    select.value = chosen;
  };

  const filter = () => {
    const rows = [...form.querySelector("tbody").rows];
    const statusOf = (row) => row.querySelector(".badge").textContent;
    const words = name.value.toLowerCase().split(/\s+/);
    offer(kind, rows.map((row) => row.dataset.kind));
    offer(status, rows.map(statusOf));
    const matching = rows.filter((row) => {
      const text = row.querySelector("a").textContent.toLowerCase();
      const fits = [row.dataset.kind, ""].includes(kind.value) && [statusOf(row), ""].includes(status.value);
      return fits && words.every((word) => text.includes(word));
    });
    const shown = new Set(matching.slice(0, Number(form.dataset.first)));
    for (const row of rows) row.hidden = !shown.has(row);
    Object.assign(showAll, { hidden: shown.size === matching.length, textContent: `Show all ${matching.length}` });
    const ticked = form.querySelectorAll("tbody :checked").length;
    const count = `${shown.size} of ${rows.length} shown`;
    document.getElementById("shown").textContent = ticked ? `${count}, ${ticked} ticked` : count;
    for (const button of form.querySelectorAll("[data-needs]")) button.disabled = ticked < button.dataset.needs;
  };

  if (form) {
    showAll.addEventListener("click", () => (form.dataset.first = Infinity));
    for (const event of ["input", "click"]) form.addEventListener(event, filter); // a click may have sorted
    name.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
    document.addEventListener("refreshed", filter);
    addEventListener("pageshow", filter); // after Back, the browser restores the ticks
    filter();
  }
}
