// Runs before the page is drawn, so that the other theme never flashes.
"use strict";
{
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)");
  const remember = (action) => {
    try {
      return action(localStorage);
    } catch {
      return null; // storage may be barred, above all for pages opened from disk
    }
  };
  const systemTheme = () => (system.matches ? "dark" : "light");
  const apply = (theme) => {
    root.dataset.theme = theme;
    document.dispatchEvent(new Event("theme"));
  };
  const applyUsual = () => apply(remember((storage) => storage.getItem("theme")) ?? systemTheme());

  applyUsual();
  system.addEventListener("change", applyUsual);
  document.addEventListener("click", ({ target }) => {
    if (target.id !== "theme") return;
    const theme = root.dataset.theme === "dark" ? "light" : "dark";
    remember((storage) => (theme === systemTheme() ? storage.removeItem("theme") : storage.setItem("theme", theme)));
    apply(theme);
  });
}
