// What every page does: local times, copy buttons, and keeping up with runs that are under way.
"use strict";
{
  const REST_MS = 3000;
  const REST_FACTOR = 5; // a page that is slow to make is asked for less often
  const clocks = ["short", "medium"].map((timeStyle) => new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle }));

  const liveParts = (page) => new Map([...page.querySelectorAll("[data-live]")].map((part) => [part.id, part.innerHTML]));
  const shown = liveParts(document);

  const localTimes = () => {
    for (const time of document.querySelectorAll("time")) {
      const moment = new Date(time.dateTime);
      if (!Number.isNaN(+moment)) time.textContent = clocks[+("hasSeconds" in time.dataset)].format(moment);
    }
  };

  const replace = (part, html) => {
    const focused = part.contains(document.activeElement) ? document.activeElement.id : "";
    part.innerHTML = html;
    shown.set(part.id, html);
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
    const free = changed.filter(([id]) => selection.isCollapsed || !selection.containsNode(byId(id), true));
    const focused = free.map(([id, html]) => replace(byId(id), html)).find(Boolean);
    if (free.length) {
      localTimes();
      document.dispatchEvent(new Event("refreshed"));
      if (focused) byId(focused)?.focus({ preventScroll: true });
    }
    return page.body.hasAttribute("data-refreshes") || free.length < changed.length;
  };

  let [timer, turn] = [null, 0];
  const refresh = async () => {
    const [began, ownTurn] = [performance.now(), ++turn];
    let goesOn = true;
    clearTimeout(timer);
    if (!document.hidden) {
      const html = await fetch(location.href).then((answer) => (answer.ok ? answer.text() : null)).catch(() => null);
      if (ownTurn !== turn) return;
      byId("offline").hidden = html !== null;
      if (html !== null) goesOn = update(new DOMParser().parseFromString(html, "text/html"));
    }
    if (goesOn) timer = setTimeout(refresh, REST_MS + REST_FACTOR * (performance.now() - began));
  };
  document.addEventListener("refresh", refresh);

  document.addEventListener("keydown", ({ key, target }) => {
    const menu = key === "Escape" && target.closest(".menu");
    if (menu) Object.assign(menu, { open: false }).querySelector("summary").focus();
  });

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
  if (document.body.hasAttribute("data-refreshes")) timer = setTimeout(refresh, REST_MS);
}
