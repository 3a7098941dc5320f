// What every page does: local times, copy buttons, and keeping up with runs that are under way.
"use strict";
{
  const REST_MS = 3000;
  const REST_FACTOR = 5; // a page that is slow to make is asked for less often
  const clock = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

  const liveParts = (page) => new Map([...page.querySelectorAll("[data-live]")].map((part) => [part.id, part.innerHTML]));
  const shown = liveParts(document);

  const localTimes = () => {
    for (const time of document.querySelectorAll("time")) {
      const moment = new Date(time.dateTime);
      if (!Number.isNaN(+moment)) time.textContent = clock.format(moment);
    }
  };

  const replace = (part, html) => {
    const focused = part.contains(document.activeElement) ? document.activeElement.id : "";
    const ticked = [...part.querySelectorAll("input:checked")].map((box) => box.id);
    part.innerHTML = html;
    shown.set(part.id, html);
    for (const box of ticked.map((id) => document.getElementById(id))) if (box) box.checked = true;
    return focused;
  };

  const update = (page) => {
    const parts = liveParts(page);
    if ([...parts.keys()].join() !== [...shown.keys()].join()) {
      // A new chart or section has come. It can wait for the end of a clip.
      if ([...document.querySelectorAll("audio")].every((audio) => audio.paused)) location.reload();
      return true;
    }
    const selection = getSelection();
    const changed = [...parts].filter(([id, html]) => html !== shown.get(id));
    const free = changed.filter(([id]) => selection.isCollapsed || !selection.containsNode(document.getElementById(id), true));
    const focused = free.map(([id, html]) => replace(document.getElementById(id), html)).find(Boolean);
    if (free.length) {
      localTimes();
      document.dispatchEvent(new Event("refreshed"));
      if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
    }
    return page.body.hasAttribute("data-refreshes") || free.length < changed.length;
  };

  const refresh = async () => {
    const began = performance.now();
    let goesOn = true;
    if (!document.hidden) {
      const html = await fetch(location.href).then((answer) => (answer.ok ? answer.text() : null)).catch(() => null);
      document.getElementById("offline").hidden = html !== null;
      if (html !== null) goesOn = update(new DOMParser().parseFromString(html, "text/html"));
    }
    if (goesOn) setTimeout(refresh, REST_MS + REST_FACTOR * (performance.now() - began));
  };

  document.addEventListener("click", async ({ target }) => {
    if (!target.matches(".copy")) return;
    const text = target.previousElementSibling;
    try {
      await navigator.clipboard.writeText(text.textContent);
    } catch {
      getSelection().selectAllChildren(text); // plain HTTP beyond loopback has no clipboard API
      document.execCommand("copy");
    }
    target.textContent = "Copied";
    setTimeout(() => (target.textContent = "Copy"), 1500);
  });

  localTimes();
  if (document.body.hasAttribute("data-refreshes")) setTimeout(refresh, REST_MS);
}
