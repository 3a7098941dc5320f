// Follows and searches a log. The page filters the lines that it has at once, and the server looks through the rest.
"use strict";
if (byId("log")) {
  const TYPING_MS = 250;
  const log = byId("log");
  const most = Number(log.dataset.most);
  let typing = null;

  const marked = (line, wanted) => {
    const at = line.toLowerCase().indexOf(wanted);
    const end = at + wanted.length;
    return [line.slice(0, at), element("mark", {}, line.slice(at, end)), `${line.slice(end)}\n`];
  };

  const show = () => {
    const logs = dataOf("logs");
    const wanted = address.get("find").toLowerCase();
    const held = (Object.hasOwn(logs, address.get("file")) ? logs[address.get("file")] : Object.values(logs)[0]).split("\n");
    const lines = held.filter((line) => line && line.toLowerCase().includes(wanted));
    log.replaceChildren(...(wanted ? lines.flatMap((line) => marked(line, wanted)) : [lines.join("\n")]));
    const count = `${lines.length.toLocaleString()} ${wanted ? "matching " : ""}${lines.length === 1 ? "line" : "lines"}`;
    byId("log-count").textContent = held.length < most ? count : `${count}, from the end`;
    log.parentElement.scrollTop = log.parentElement.scrollHeight;
  };

  let isSearching = false;
  address.watch(["find", "file", "follow"], (changed) => {
    if (address.get("follow") !== "0" || !changed.includes("follow")) show();
    if (!changed.includes("find") || !("isServed" in log.dataset)) return;
    clearTimeout(typing);
    isSearching = true;
    typing = setTimeout(() => document.dispatchEvent(new Event("refresh")), TYPING_MS);
  });
  document.addEventListener("refreshed", () => {
    if (address.get("follow") !== "0" || isSearching) show();
    isSearching = false;
  });
  show();
}
