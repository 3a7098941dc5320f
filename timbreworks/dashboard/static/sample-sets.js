// Shows one sample set, a saved step or a trial, at a time: a long run has too many for a player each.
"use strict";
const sampleSets = (() => {
  const byId = (id) => document.getElementById(id);
  const chooser = byId("sample-set");
  if (!chooser) return null;
  let all = [];
  let onShow = null;
  let wanted = null; // none follows the first, which is the latest step or the best trial

  const element = (tag, properties, ...children) => {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  };

  const trackOf = ({ label, audio, picture, colour, is_output }, place) => {
    const track = byId("track").content.firstElementChild.cloneNode(true);
    const name = track.querySelector(".label");
    name.textContent = label;
    if (colour) name.before(element("i", { className: "dot", style: `background: ${colour}` }));
    if (place < 9) name.after(element("kbd", { ariaHidden: true }, place + 1));
    track.classList.toggle("output", Boolean(is_output));
    track.querySelector("input").ariaLabel = `Position in ${label}`;
    track.querySelector("img").src = picture;
    track.querySelector("audio").src = audio;
    players.connect(track);
    return track;
  };

  const deckOf = ({ title, tracks }) =>
    element("div", { className: "card deck", style: `--tracks: ${tracks.length}` }, ...(title ? [element("h3", {}, title)] : []), ...tracks.map(trackOf));

  const describeTrial = ({ facts = [], error, command, page }) => {
    const pairs = facts.map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value)));
    byId("sample-set-facts").replaceChildren(...pairs);
    byId("sample-set-facts").hidden = !pairs.length;
    Object.assign(byId("sample-set-error"), { textContent: error ?? "", hidden: !error });
    Object.assign(byId("sample-set-page"), { href: page ?? "", hidden: !page });
    byId("sample-set-command").hidden = !command;
    byId("sample-set-command").querySelector("pre").textContent = command ?? "";
  };

  const show = (sampleSet) => {
    chooser.value = sampleSet.name;
    if (JSON.stringify(sampleSet) === JSON.stringify(onShow)) return;
    onShow = sampleSet;
    for (const audio of byId("decks").querySelectorAll("audio")) audio.pause();
    byId("decks").replaceChildren(...sampleSet.decks.map(deckOf));
    if (byId("sample-set-facts")) describeTrial(sampleSet);
    document.dispatchEvent(new Event("sample-set"));
  };

  const playing = () => [...byId("decks").querySelectorAll("audio")].find((audio) => !audio.paused);

  // What is playing goes on in the new sample set, at the same position.
  const choose = (name) => {
    const tracks = () => [...byId("decks").querySelectorAll(".track")];
    const audio = playing();
    const place = tracks().indexOf(audio?.parentElement);
    show(all.find((sampleSet) => sampleSet.name === name));
    wanted = name;
    if (tracks()[place]) players.play(tracks()[place], audio.currentTime);
  };

  const hear = (name) => {
    wanted = name;
    show(all.find((sampleSet) => sampleSet.name === name));
    const track = byId("decks").querySelector(".output");
    if (track) players.play(track, 0);
  };

  const load = () => {
    all = JSON.parse(byId("sample-sets").textContent);
    const names = all.map(({ name }) => name);
    if (names.join() !== [...chooser.options].map(({ value }) => value).join()) {
      chooser.replaceChildren(...names.map((name) => new Option(name, name)));
    }
    if (playing()) chooser.value = onShow.name;
    else show(all.find(({ name }) => name === wanted) ?? all[0]);
  };

  chooser.addEventListener("change", () => choose(chooser.value));
  document.addEventListener("refreshed", load);
  document.addEventListener("click", ({ target }) => {
    const next = target.dataset.move && all[chooser.selectedIndex + Number(target.dataset.move)];
    if (next) choose(next.name);
    if (target.dataset.sampleSet) {
      hear(target.dataset.sampleSet);
      byId("listen").scrollIntoView();
    }
  });
  load();
  return { hear, shown: () => onShow.name };
})();
