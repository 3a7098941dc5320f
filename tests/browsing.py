"""Waiting for what a page shows, never for time to pass."""

import os
from pathlib import Path

SCREENSHOTS_VARIABLE = "TIMBREWORKS_SCREENSHOTS"
_SIZES = {"laptop": (1280, 720), "phone": (380, 800)}


def hear(page, label):
    """Waits until that track alone is decoded and playing. Returns its position, which time never moves."""
    found = page.wait_for_function(
        """(label) => {
            const [audio, other] = [...document.querySelectorAll("audio")].filter((audio) => !audio.paused);
            const isReady = audio && !other && !audio.seeking && audio.readyState >= audio.HAVE_FUTURE_DATA;
            const name = isReady && audio.parentElement.querySelector(".label").textContent;
            return name === label && [audio.currentTime];
        }""",
        arg=label,
    )
    return found.json_value()[0]


def follow(page, selector, key=None):
    with page.expect_navigation():
        page.press(selector, key) if key else page.click(selector)


def click_point(page, point):
    point.hover(force=True)
    page.wait_for_selector(".hovertext")  # Plotly takes a click for the point that it is labelling
    page.mouse.down()
    page.mouse.up()


def pictures_load(page):
    page.locator("#decks").scroll_into_view_if_needed()
    page.wait_for_function(
        "() => [...document.querySelectorAll('#decks img')].every((img) => img.naturalWidth > 1)"
    )


def traces(page, selector):
    """Of a chart, once it is drawn."""
    plot = page.locator(selector)
    plot.scroll_into_view_if_needed()
    page.wait_for_selector(f"{selector}[aria-busy=false]")
    return plot.evaluate("(plot) => plot.data")


def check_looks(page, name):
    """Nothing sticks out at either width, and in both themes all text has the contrast of WCAG's level AA."""
    for width, height in reversed(_SIZES.values()):
        page.set_viewport_size({"width": width, "height": height})
        page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
    for theme in ("dark", "light"):
        page.emulate_media(color_scheme=theme)
        page.wait_for_selector(f"html[data-theme={theme}]")
        assert not (faint := page.evaluate(_FAINT_TEXTS)), (theme, faint)
        if folder := os.environ.get(SCREENSHOTS_VARIABLE):
            _photograph(page, Path(folder), name, theme)


def _photograph(page, folder, name, theme):
    for device, (width, height) in reversed(_SIZES.items()):
        page.set_viewport_size({"width": width, "height": height})
        page.wait_for_timeout(400)  # for the charts to follow. Nothing is asserted of a picture
        page.screenshot(path=folder / f"{name}-{device}-{theme}.png", full_page=True)


_FAINT_TEXTS = """() => {
    const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
    const known = new Map();
    const luminance = (layers) => {
        if (!known.has(layers.join())) {
            for (const colour of layers) Object.assign(canvas, { fillStyle: colour }).fillRect(0, 0, 1, 1);
            const pixel = [...canvas.getImageData(0, 0, 1, 1).data];
            const linear = pixel.map((c) => ((c / 255 + 0.055) / 1.055) ** 2.4);
            known.set(layers.join(), 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2] + 0.05);
        }
        return known.get(layers.join());
    };
    const behind = (part) =>
        part ? [...behind(part.parentElement), getComputedStyle(part).backgroundColor] : [];
    const hasText = (part) => [...part.childNodes].some((node) => node.nodeType === 3 && node.data.trim());
    return [...document.querySelectorAll("main :not(.plot *, .ticks *, :disabled, option)")]
        .filter((part) => hasText(part) && part.checkVisibility())
        .filter((part) => {
            const ratio = luminance([getComputedStyle(part).color]) / luminance(behind(part));
            return Math.max(ratio, 1 / ratio) < 4.5;
        })
        .map((part) => part.outerHTML.slice(0, 100));
}"""
