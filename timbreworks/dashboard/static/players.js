// One track plays at a time. Within a deck, the next one takes up the position of the last.
"use strict";
const players = (() => {
  const SLIDER_STEPS = 1000;
  const audioOf = (track) => track.querySelector("audio");
  const current = (deck) => deck.querySelector(".current");
  const isBlind = (deck) => deck.matches(".blind");
  let lastDeck = null;

  const play = (track, seconds) => {
    const audio = audioOf(track);
    const deck = (lastDeck = track.closest(".deck"));
    const before = current(deck) && audioOf(current(deck));
    // A listener is to hear each clip whole.
    const carried = before && !before.ended && (before === audio || !isBlind(deck)) ? before.currentTime : 0;
    const position = seconds ?? carried;
    for (const other of document.querySelectorAll("audio")) other.pause();
    current(deck)?.classList.remove("current");
    track.classList.add("current");
    audio.currentTime = position >= audio.duration ? 0 : position;
    audio.play().catch(() => {}); // a quick switch cancels it, and a bad file raises `error`
  };

  const draw = (track) => {
    const audio = audioOf(track);
    const button = track.querySelector(".play");
    if (button.ariaPressed !== String(!audio.paused)) button.ariaPressed = !audio.paused; // it restyles the track
    if (!audio.duration) return;
    track.querySelector("input").value = (SLIDER_STEPS * audio.currentTime) / audio.duration;
    track.querySelector(".clock").textContent = `${audio.currentTime.toFixed(1)} / ${audio.duration.toFixed(1)} s`;
  };

  const follow = (track) => {
    draw(track);
    if (!audioOf(track).paused) requestAnimationFrame(() => follow(track));
  };

  const allowAnswer = (track) => {
    track.classList.add("heard");
    if (!isBlind(track.closest(".deck")) || document.querySelector(".track:not(.heard)")) return;
    document.getElementById("answer").disabled = false;
    document.getElementById("unheard").hidden = true;
  };

  const connect = (track) => {
    const audio = audioOf(track);
    const slider = track.querySelector("input");
    const fail = () => (track.querySelector(".clock").textContent = "cannot be played");
    track.querySelector(".play").addEventListener("click", () => (audio.paused ? play(track) : audio.pause()));
    slider.addEventListener("input", () => play(track, (slider.value / SLIDER_STEPS) * (audio.duration || 0)));
    slider.addEventListener("keydown", (event) => {
      const seconds = { ArrowLeft: -0.5, ArrowRight: 0.5 }[event.key];
      if (!seconds) return;
      event.preventDefault();
      play(track, Math.max(audio.currentTime + seconds, 0));
    });
    audio.addEventListener("play", () => follow(track));
    audio.addEventListener("playing", () => allowAnswer(track));
    for (const name of ["pause", "loadedmetadata", "timeupdate"]) audio.addEventListener(name, () => draw(track));
    audio.addEventListener("error", fail);
    audio.error ? fail() : draw(track);
  };

  document.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("select, [type=search], [type=text], [type=number]")) return;
    const deck = event.target.closest(".deck") ?? (lastDeck?.isConnected ? lastDeck : document.querySelector(".deck"));
    const track = /^[1-9]$/.test(event.key) && deck?.querySelectorAll(".track")[event.key - 1];
    if (track && !isBlind(deck)) play(track); // to a listener, a number means a rating
  });
  document.querySelectorAll(".track").forEach(connect);
  return { connect, play };
})();
