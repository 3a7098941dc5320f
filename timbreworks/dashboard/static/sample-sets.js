// Shows one sample set, such as a saved step or a trial, at a time: a long run has too many for a player each.
"use strict";
const sampleSets = (() => {
  const chooser = byId("sample-set");
  if (!chooser) return null;
  const PRELOADED_TRACKS = 10; // of a deck
  let all = [];
  let onShow = null;

  // The server takes a moment over each, so they are asked for only when they are wanted.
  const showPitch = (track) => {
    for (const old of track.querySelectorAll(".pitch")) old.remove();
    const lines = address.get("pitch") === "1" ? track.pitch : [];
    track.querySelector(".ticks").before(...lines.map((src) => element("img", { className: "pitch", alt: "Pitch track", loading: "lazy", src })));
  };

  const trackOf = ({ label, audio, picture, pitch = [], colour, column, is_output }, place, tracks) => {
    const track = byId("track").content.firstElementChild.cloneNode(true);
    const name = track.querySelector(".label");
    name.textContent = label;
    if (colour) name.before(element("i", { className: "dot", style: `background: ${colour}` }));
    if (place < 9) name.after(element("kbd", { ariaHidden: true }, place + 1));
    track.classList.toggle("output", Boolean(is_output));
    track.querySelector("input").ariaLabel = `Position in ${label}`;
    track.querySelector("img").src = picture;
    Object.assign(track.querySelector("audio"), { preload: tracks.length > PRELOADED_TRACKS ? "none" : "metadata", src: audio });
    if (column) track.style.gridColumn = column;
    showPitch(Object.assign(track, { pitch }));
    players.connect(track);
    return track;
  };

  const deckOf = ({ title, tracks }) =>
    element("div", { className: "card deck", style: `--tracks: ${tracks.length}` }, ...(title ? [element("h3", {}, title)] : []), ...tracks.map(trackOf));

  const describe = ({ facts = [], error, command, page }) => {
    const pairs = facts.map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value)));
    byId("sample-set-facts").replaceChildren(...pairs);
    byId("sample-set-facts").hidden = !pairs.length;
    if (!byId("sample-set-command")) return; // the rest is a trial's
    Object.assign(byId("sample-set-error"), { textContent: error ?? "", hidden: !error });
    Object.assign(byId("sample-set-page"), { href: page ?? "", hidden: !page });
    byId("sample-set-command").hidden = !command;
    byId("sample-set-command").querySelector("pre").textContent = command ?? "";
  };

  const markChosen = () => {
    for (const button of document.querySelectorAll("[data-sample-set]")) button.ariaCurrent = button.dataset.sampleSet === onShow.name || null;
  };

  const show = (sampleSet) => {
    chooser.value = sampleSet.name;
    if (JSON.stringify(sampleSet) === JSON.stringify(onShow)) return;
    onShow = sampleSet;
    for (const audio of byId("decks").querySelectorAll("audio")) audio.pause();
    byId("decks").replaceChildren(...sampleSet.decks.map(deckOf));
    byId("decks").style.setProperty("--columns", sampleSet.columns ?? 1);
    if (byId("sample-set-facts")) describe(sampleSet);
    markChosen();
    document.dispatchEvent(new Event("sample-set"));
  };

  const playing = () => [...byId("decks").querySelectorAll("audio")].find((audio) => !audio.paused);

  // What is playing goes on in the new sample set, at the same position.
  const choose = (name) => {
    const tracks = () => [...byId("decks").querySelectorAll(".track")];
    const audio = playing();
    const place = tracks().indexOf(audio?.parentElement);
    show(all.find((sampleSet) => sampleSet.name === name));
    address.set({ set: name });
    if (tracks()[place]) players.play(tracks()[place], audio.currentTime);
  };

  const hear = (name) => {
    address.set({ set: name });
    show(all.find((sampleSet) => sampleSet.name === name));
    const track = byId("decks").querySelector(".output");
    if (track) players.play(track, 0);
  };

  const load = () => {
    all = dataOf("sample-sets");
    const names = all.map(({ name }) => name);
    if (names.join() !== [...chooser.options].map(({ value }) => value).join()) {
      chooser.replaceChildren(...names.map((name) => new Option(name, name)));
    }
    if (playing()) chooser.value = onShow.name;
    else show(all.find(({ name }) => name === address.get("set")) ?? all[0]); // the latest step, or the best trial
    markChosen();
  };

  chooser.addEventListener("change", () => choose(chooser.value));
  document.addEventListener("refreshed", load);
  document.addEventListener("click", ({ target }) => {
    const next = target.dataset.move && all[chooser.selectedIndex + Number(target.dataset.move)];
    if (next) choose(next.name);
    if (target.dataset.sampleSet) {
      hear(target.dataset.sampleSet);
      byId("listen").scrollIntoView({ block: "nearest" });
    }
  });
  address.watch(["pitch"], () => byId("decks").querySelectorAll(".track").forEach(showPitch));
  load();
  return { hear, shown: () => onShow.name };
})();
