"""Headless Chromium, which can reach nothing but loopback."""

import os
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from tests.rig import tools

expect.set_options(timeout=20_000)


@contextmanager
def chromium():
    path, flags = tools.find("chromium"), [*tools.CHROMIUM_FLAGS, "--enable-unsafe-swiftshader"]
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=path, args=flags) as own,
    ):
        yield own


@contextmanager
def opened(browser, **options):
    """A page, with a list of `faults`: its errors, and whatever its security policy has blocked."""
    with browser.new_context(**{"viewport": {"width": 1280, "height": 860}} | options) as context:
        page = context.new_page()
        page.faults = []
        page.on("pageerror", lambda error: page.faults.append(str(error)))
        page.on("console", lambda m: "Security Policy" in m.text and page.faults.append(m.text))
        yield page


def photograph(page, name):
    """Into the folder that FILMROOM_TEST_SCREENSHOTS names, if it does."""
    if folder := os.environ.get("FILMROOM_TEST_SCREENSHOTS"):
        page.wait_for_timeout(1200)
        page.screenshot(path=Path(folder, f"{name}.png"))
