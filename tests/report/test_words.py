"""The answer in words, read back from the page and checked against the tables."""

import html
import re

import numpy as np
import polars as pl
import pytest

import bigms
from bigms.report.page import notebook_html, render
from tests.helpers import BAND, DESIGN, continuous, from_counts, synthetic
from tests.report.surveys import HIGH, LOW, saved_run, stepped, zigzag

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")

LABELS = {"Above": 1, "Below": 0, "Left": None}


def plain(markup):
    return html.unescape(re.sub("<[^>]+>", "", markup))


def lines_of(page):
    """Each line of the first answer, with the label that it claims."""
    cards = re.search(r'<div class="sides">(.*?)<p class="promise">', page)[1]
    return [
        (LABELS[plain(card).split()[1]], plain(line))
        for card in cards.split("<h3>")[1:]
        for line in re.findall("<li>(.*?)</li>", card)
    ]


def condition(line):
    """Read a line as its reader would."""
    tests = []
    for phrase in re.split(r",? and |, ", line.partition(" (")[0]):
        name, rest = phrase.split(" ", 1)
        column, numbers = pl.col(name), [*map(float, re.findall(r"-?\d[\d.]*", rest))]
        if rest.startswith("="):
            tests.append(column.cast(str).is_in(rest[2:].split(" or ")))
        elif rest.startswith("other than"):
            tests.append(~column.is_in(rest.removeprefix("other than ").split(" or ")))
        elif rest.startswith("from"):
            tests.append(column.is_between(*numbers))
        else:
            tests.append(column >= numbers[0] if "least" in rest else column <= numbers[0])
    return pl.all_horizontal(tests)


@pytest.mark.parametrize(
    ("survey", "keys"),
    [
        (synthetic(), DESIGN),
        (synthetic(1), DESIGN | {"tau": 0.7, "region": "sample"}),
        (continuous(n=9000), BAND | {"region": "smooth", "check": False}),
        (continuous(1, n=3000), BAND | {"region": "flexible"}),
    ],
)
def test_each_line_holds_for_every_respondent(work, survey, keys):
    saved = saved_run(work, survey, **keys)
    rows = bigms.load(work.out).predict(survey)
    lines, said = lines_of(notebook_html(saved)), pl.lit(False)
    assert {0, 1} <= {label for label, _ in lines}
    for label, line in lines:
        assert rows.filter(condition(line))["label"].unique().to_list() == [label], line
        if share := re.search(r"\(([\d.]+)%", line):
            weight = rows.filter(condition(line) & ~said)["w"].sum()
            assert 100 * weight / rows["w"].sum() == pytest.approx(float(share[1]), abs=0.051)
        said |= condition(line)
    assert rows.filter(said).height > rows["label"].count() / 2


def test_where_no_short_line_holds_for_all_the_share_is_given(work):
    random = np.random.default_rng(0)
    flags, noise = random.integers(0, 2, (3000, 14)), random.logistic(size=3000)
    survey = pl.DataFrame(flags, [*"abcdefghijklmn"]).with_columns(y=flags.sum(axis=1) + noise > 7)
    saved = saved_run(work, survey, index=" + ".join("abcdefghijklmn"), region="logit")
    rows = bigms.load(work.out).predict(survey)
    share, line = re.search(r"(\d+)% of those with (.*?) have", notebook_html(saved)).groups()
    assert int(100 * rows.filter(condition(line))["label"].eq_missing(1).mean()) == int(share)


def test_the_words_use_the_surveys_own_labels(work):
    cells = [
        (g, s, *(HIGH if g == "old" and s == 1 else LOW)) for g in ("young", "old") for s in (1, 2)
    ]
    derive = {"age": "CASE g WHEN 'young' THEN 30 WHEN 'old' THEN 70 END", "female": "s = 2"}
    saved = saved_run(work, from_counts("g s", *cells), index="age + female", derive=derive)
    assert lines_of(render(saved))[0] == (1, "age = old and female = no")
    assert "| old | no | Above 50% |" in bigms.load(work.out).to_markdown(table="targets")


@pytest.mark.parametrize(
    ("survey", "keys"),
    [
        (from_counts("x", (1, *LOW), (2, 50, 50), (3, *HIGH)), {}),
        (zigzag().vstack(from_counts("x", (5, 50, 50))), {"region": "graded", "check": False}),
    ],
    ids=["thirds", "rejected"],
)
def test_shares_add_to_the_whole(work, survey, keys):
    page = render(saved_run(work, survey, **keys))
    headline = plain(re.search('<p class="headline">(.*?)</p>', page)[1]).replace("50%", "")
    tables = [t for t in re.findall("<table>.*?</table>", page) if "Share of population" in t]
    assert len(tables) == 2
    for text in (headline, *tables):
        shares = re.findall(r"(\d+\.\d)%", text)
        assert len(shares) > 1
        assert sum(map(float, shares)) == pytest.approx(100)


def test_a_label_against_its_own_cell_is_named(work):
    survey = from_counts("x", (1, *LOW), (2, *HIGH), (3, 9, 11))
    page = render(saved_run(work, survey))
    assert "x = 3 is labelled above 50%, though its own rows give 45.0%" in page


def test_a_conflict_says_why_two_cells_clash(work):
    assert "They differ only in x, and run against" in render(saved_run(work, zigzag(), scale=1))
    survey = from_counts("x g", (0, "a", *LOW), (0, "b", *HIGH), (1, "a", 5, 5))
    assert "only in g, which the index leaves out" in render(saved_run(work, survey, cells=["g"]))


def test_each_fit_has_its_own_warnings(work):
    survey = pl.concat(
        [stepped().filter(g="a"), from_counts("x g", (1, "b", 5, 6), (2, "b", 6, 5))]
    )
    first, second = re.findall(
        "<article.*?</article>", render(saved_run(work, survey, by=["g"])), re.S
    )
    assert "No cell has a sign" not in first
    assert "No cell has a sign" in second
