"""Headless Chromium and a plain client, for pages that the tests serve on loopback."""

import os
import shutil
import urllib.error
import urllib.request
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


def status(url, headers=None):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return direct.open(urllib.request.Request(url, headers=headers or {}), timeout=30).status
    except urllib.error.HTTPError as error:
        return error.code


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
