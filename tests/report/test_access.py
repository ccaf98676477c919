"""The whole page by keyboard alone, at a phone's width, and under axe-core."""

import shutil

import polars as pl
import pytest
from axe_playwright_python.sync_playwright import Axe

from tests.helpers import Workspace
from tests.report.firefox import firefox
from tests.report.surveys import saved_run, settle
from tests.report.test_person import survey

pytestmark = pytest.mark.slow

PHONE = 390
# Marks each element that gets the focus.
WATCH = "addEventListener('focusin', ({ target }) => (target.wasReached = true))"
CONTROLS = """[...document.querySelectorAll("a[href], button, input, select, summary")]
  .filter((node) => node.checkVisibility() && !node.closest("details:not([open]) > div"))"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    work = Workspace(tmp_path_factory.mktemp("access"))
    rows = survey(3000).with_columns(pl.col("age") // 6 * 6)
    return saved_run(work, rows, index="age + race", by=["town"], region=["flexible", "guarded"])


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def tab_to(page, selector):
    for _ in range(150):
        press(page, "Tab")
        if page.evaluate(f"document.activeElement.matches({selector!r})"):
            return
    raise AssertionError(f"The keyboard never reaches {selector}.")


def text_of(page, selector):
    return page.evaluate(f"visible({selector!r})[0].innerText")


def go_through_by_keyboard(page):
    page.evaluate(WATCH)
    tab_to(page, "#scenario")
    press(page, "ArrowUp")
    tab_to(page, "#group")
    press(page, *"yo", "Enter")
    settle(page)
    assert "flexible; town = York" in text_of(page, ".answer h2")
    tab_to(page, ".controls [name=age]")
    press(page, *"20")
    assert text_of(page, ".verdict").startswith("▼ Below 50%")
    tab_to(page, ".targets th button")
    press(page, "Enter", "Space")
    assert text_of(page, ".targets [aria-sort=descending]") == "age"
    tab_to(page, ".cells summary")
    press(page, "Enter")
    tab_to(page, "#rows .tools:has(+ .floor) button")
    missed = f"{CONTROLS}.filter((node) => !node.wasReached).map((node) => node.outerHTML)"
    assert page.evaluate(missed) == []

    # The focus follows each jump.
    page.evaluate("document.querySelector('#comparison tbody a').focus()")
    press(page, "Enter", "Tab")
    assert page.evaluate("document.activeElement.id") == "scenario"
    page.evaluate("document.querySelector('.scope a:last-child').focus()")
    press(page, "Enter")
    assert page.evaluate("document.activeElement.id") == "words"
    settle(page)


def assert_fits_a_phone(page):
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
    edges = "visible('.browse td').map((cell) => cell.getBoundingClientRect().right)"
    assert 0 < max(page.evaluate(edges)) <= PHONE


def serious_faults(page):
    found = Axe().run(page).response["violations"]
    return [
        (f["id"], f["nodes"][0]["html"]) for f in found if f["impact"] in ("serious", "critical")
    ]


def test_chromium_by_keyboard_on_a_phone_and_side_by_side(saved, show):
    page = show(saved, width=PHONE)
    go_through_by_keyboard(page)
    assert_fits_a_phone(page)
    assert serious_faults(page) == []
    page.set_viewport_size({"width": 1280, "height": 800})
    page.evaluate("location.hash = 'scenario=0&group=York'")
    page.select_option("#versus", label="Bath")
    settle(page)
    assert serious_faults(page) == []


def test_firefox_by_keyboard_on_a_phone(saved, tmp_path):
    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("Firefox is not on PATH")
    # Its window is never as narrow as a phone, so the page is in a frame that is.
    shutil.copy(f"{saved.folder}/report.html", tmp_path)
    (tmp_path / "phone.html").write_text(f"<iframe src=report.html width={PHONE} height=700>")
    with firefox(program, tmp_path) as page:
        page.send("Navigate", url=(tmp_path / "phone.html").as_uri())
        page.send("SwitchToFrame", id=0)
        settle(page)
        page.evaluate("focus()")
        go_through_by_keyboard(page)
        assert_fits_a_phone(page)
        assert page.evaluate("document.getElementById('failure').hidden")
        assert page.evaluate("visible('[data-kind=boundary] .scatterlayer path').length") > 3
