import shutil
from functools import cache

import pytest
from playwright.sync_api import sync_playwright

from tests.report.surveys import page_of, settle

_NAME = "report.html"
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_QUIET)


@pytest.fixture(scope="module")
def tab(browser):
    """A page for the given options, and its faults. It is kept, since a new one is slow to open."""

    @cache
    def with_options(**options):
        page, faults = browser.new_page(offline=True, **options), []
        page.on(
            "request",
            lambda r: r.is_navigation_request() or r.url[:5] == "blob:" or faults.append(r.url),
        )
        page.on(
            "framenavigated",
            lambda f: f.url.partition("#")[0].endswith(_NAME) or faults.append(f.url),
        )
        page.on("console", lambda m: m.type == "error" and faults.append(m.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        return page, faults

    return with_options


@pytest.fixture
def show(tab, tmp_path):
    """Opens a run's report offline. Any request, dialog or console error fails the test."""
    seen = []

    def opened(saved, width=1000, scripts=True, charts=True):
        path = tmp_path / _NAME
        path.write_text(page_of(saved, charts), "utf-8")
        page, faults = tab(java_script_enabled=scripts)
        assert not any(seen)
        faults.clear()
        seen.append(faults)
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.as_uri())
        if scripts:
            settle(page)
        return page

    yield opened
    assert seen
    assert not any(seen)
