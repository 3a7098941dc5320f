// Sorting a table by a heading. It happens here, so that it works in an export too.
"use strict";
for (const table of document.querySelectorAll("table.sortable")) {
  const byText = new Intl.Collator(undefined, { numeric: true }).compare;
  const parameter = `sort-${table.id}`;

  const sort = () => {
    const wanted = address.get(parameter);
    const sign = wanted.startsWith("-") ? -1 : 1;
    const heading = [...table.tHead.rows[0].cells].find((cell) => cell.textContent === wanted.slice(+(sign < 0)));
    if (!heading) return;
    table.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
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

  table.tHead.addEventListener("click", ({ target }) => {
    const name = target.closest("button")?.textContent;
    if (name) address.set({ [parameter]: address.get(parameter) === name ? `-${name}` : name });
  });
  address.watch([parameter], sort);
  document.addEventListener("refreshed", sort);
  sort();
}
