// The address holds the whole view. A control with data-view shows and sets the parameter of that name.
"use strict";
const address = (() => {
  const parameters = new URLSearchParams(location.search);
  const controls = () => document.querySelectorAll("[data-view]");
  const isBox = (control) => control.type === "checkbox";
  const usual = (control) => (isBox(control) ? String(+control.defaultChecked) : (control.options?.[0]?.value ?? control.defaultValue));

  const get = (name) => parameters.get(name) ?? "";

  const show = () => {
    for (const control of controls()) {
      const value = parameters.get(control.dataset.view) ?? usual(control);
      if (isBox(control)) control.checked = value === "1";
      else if (control.value !== value && !(control === document.activeElement && control.matches("input"))) control.value = value;
    }
  };

  // A value may be a list. Scripts hear of the change in a `view` event, whose detail is the names.
  const set = (changes) => {
    for (const [name, value] of Object.entries(changes)) {
      parameters.delete(name);
      for (const one of [value].flat()) if (one !== "") parameters.append(name, one);
    }
    try {
      history.replaceState(null, "", `${location.pathname}${parameters.size ? "?" : ""}${parameters}`);
    } catch {
      // Safari refuses a quick series of them, and the next one catches up.
    }
    show();
    document.dispatchEvent(new CustomEvent("view", { detail: Object.keys(changes) }));
  };

  // Calls back when any of the parameters changes.
  const watch = (names, callback) =>
    document.addEventListener("view", ({ detail }) => detail.some((name) => names.includes(name)) && callback(detail));

  const number = (name) => (Number.isFinite(parseFloat(get(name))) ? parseFloat(get(name)) : null);

  document.addEventListener("input", ({ target }) => {
    if (!target.dataset.view) return;
    const value = isBox(target) ? String(+target.checked) : target.value;
    set({ [target.dataset.view]: value === usual(target) ? "" : value });
  });
  show();
  return { get, all: (name) => parameters.getAll(name), number, set, show, watch };
})();

// Children that are strings stay text.
const element = (tag, properties = {}, ...children) => {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
};
const byId = (id) => document.getElementById(id);
const dataOf = (id) => JSON.parse(byId(id).textContent);
