import shutil

import pytest
from playwright.sync_api import sync_playwright

from bigms.report.page import render

_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_QUIET)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a run's report offline. Any request, dialog or console error fails the test."""
    faults, contexts = [], []

    def opened(saved, **options):
        path = tmp_path / "report.html"
        path.write_text(render(saved), "utf-8")
        contexts.append(browser.new_context(offline=True, **options))
        page = contexts[-1].new_page()
        page.on("request", lambda r: r.url == path.as_uri() or faults.append(r.url))
        page.on("console", lambda m: m.type == "error" and faults.append(m.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.goto(path.as_uri())
        if options.get("java_script_enabled", True):
            page.evaluate("drawing")
        return page

    yield opened
    for context in contexts:
        context.close()
    assert not faults
