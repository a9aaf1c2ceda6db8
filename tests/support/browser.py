"""Headless Chromium, for pages that the tests serve on loopback."""

import os
import shutil
from contextlib import contextmanager

import pytest

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
NAMES = ["chromium", "chromium-browser", "google-chrome"]
_LABEL_FAULTS = """(page) => {
    const kinds = "svg text, .ticks span, figcaption, .name, header button, nav > *, h2, th";
    const labels = [...page.querySelectorAll(kinds)]
        .filter((each) => each.textContent.trim() && !each.closest(".hoverlayer"))
        .map((each) => [each, each.getBoundingClientRect()])
        .filter(([, box]) => box.width && box.height);
    const shared = (a, b, from, to) => Math.min(a[to], b[to]) - Math.max(a[from], b[from]);
    return labels.flatMap(([label, box], index) => {
        const frame = (label.closest("svg, .card") ?? page).getBoundingClientRect();
        const lost = Math.max(
            box.width - shared(box, frame, "left", "right"),
            box.height - shared(box, frame, "top", "bottom"),
            box.right - page.getBoundingClientRect().right,
            label.matches(".name") ? label.scrollHeight - label.clientHeight : 0,
        );
        const covers = ([, other]) =>
            Math.min(shared(box, other, "left", "right"), shared(box, other, "top", "bottom")) > 2;
        const others = labels.slice(0, index).filter(covers).map(([other]) => other.textContent);
        return lost > 1 || others.length ? [[label.textContent, ...others]] : [];
    });
}"""


@contextmanager
def chromium():
    """Yield a browser. Without one, skip the test, or fail it if HDSA_REQUIRE_BROWSER=1."""
    path = next(filter(None, map(shutil.which, NAMES)), None)
    if path is None:
        required = os.environ.get("HDSA_REQUIRE_BROWSER") == "1"
        (pytest.fail if required else pytest.skip)("no chromium on PATH for the browser tests")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


def label_faults(frame):
    """Return the labels of the explorer that overlap, or that their card or the page cuts off."""
    return frame.locator(".explorer").evaluate(_LABEL_FAULTS)
