import html
import re
import shlex
import tomllib

import numpy as np
import polars as pl
import pytest

from bigms.report.summary import summarize
from bigms.results.saved import Saved
from bigms.results.tables import COEFFICIENTS, SCENARIOS
from tests.helpers import DESIGN, from_counts, synthetic
from tests.report.surveys import HIGH

CAUSES = ["Thin cells", "Few clusters", "Close to tau", "one side only", "leave room"]
GAP = from_counts("x g", (0, "a", 10, 190), (10, "a", 190, 10))


@pytest.mark.parametrize(
    ("rows", "keys", "cause"),
    [
        (synthetic(n=100), {"index": "x + g"}, "Thin cells: 18 of the 18"),
        (
            synthetic(n=40_000).with_columns(pl.col("psu") % 2),
            {"cluster": "psu", "alpha": 1e-4},
            "Few clusters: 6 of the 6",
        ),
        (from_counts("x", (0, 990, 1010), (1, 1010, 990)), {}, "Close to tau: 2 of the 2"),
        (
            pl.concat([GAP, from_counts("x g", (0, "b", 10, 190))]),
            {"index": "x + g", "grid": {"x": [20, 30], "g": "b"}},
            "one side only, or none: g = b.",
        ),
        (
            GAP[:200].vstack(GAP[:200].with_columns(x=pl.lit(1, int))),
            {"grid": {"x": [5]}},
            "no cell is clearly above",
        ),
        (GAP, {"grid": {"x": [4, 5]}, "rule": "randomize"}, "leave room"),
    ],
)
def test_the_summary_gives_the_one_cause_that_applies(rows, keys, cause, work):
    work.run(rows, **keys)
    saved = Saved.open(str(work.out))
    summary = summarize(saved.manifest, saved.table(SCENARIOS), saved.table(COEFFICIENTS), "out")
    assert cause in summary
    assert sum(other in summary for other in CAUSES) == 1


def test_nothing_is_said_when_most_targets_have_a_label(work):
    assert work.run(synthetic(), **DESIGN).manifest["advice"] == []


def advice_of(work, rows, **keys):
    result = work.run(rows, **keys)
    return "\n".join(result.manifest["advice"]), result.warnings


def test_flexible_comes_first_among_at_most_three_steps(work):
    advice, _ = advice_of(work, synthetic(n=150), **DESIGN, region="finite")
    steps = advice.split("\n- ")[1:]
    assert len(steps) == 3
    assert "flexible" in steps[0]


def test_flexible_is_not_offered_where_it_is_refused(work):
    rows = synthetic(n=60).with_columns(top=pl.col("x") + 1)
    keys = {"index": "z", "intervals": {"z": ["x", "top"]}, "grid": {"z": [2, 3]}}
    advice, warnings = advice_of(work, rows, **keys, alpha=1e-6)
    assert "Thin cells" in advice
    assert "flexible" not in advice + warnings


def test_the_tau_in_use_is_not_recommended(work):
    rows = from_counts("x", (0, 10, 290), *((x, 136, 64) for x in range(1, 5)))
    assert "tau = 0.5  # in [inference]" in advice_of(work, rows, tau=0.7)[0]
    rows = from_counts("x", (0, 10, 190), *((x, 6, 4) for x in range(1, 40)))
    advice, _ = advice_of(work, rows, tau="mean")
    assert "one side only" in advice
    assert "tau nearer" not in advice


def test_nothing_is_said_of_clusters_regions_or_bins_that_do_not_apply(work):
    random = np.random.default_rng(0)
    rows = pl.DataFrame(random.integers(0, 4, (600, 5)), [*"abcde"]).with_columns(y=pl.col.e > 1)
    advice, warnings = advice_of(work, rows, index="a + b + c + d", region="finite")
    assert "Cells with a single row" in warnings
    assert "leave a variable out" in warnings
    assert not any(word in warnings for word in ("cluster", "guarded", "model.bins"))
    assert not any(word in advice for word in ("cluster", "model.bins"))


def test_unknown_directions_are_a_step_and_few_bins_are_not_widened(work):
    keys = {"index": "psu + x", "bins": {"x": [0, 2, 4, 9]}, "directions": {"x": "unknown"}}
    advice, _ = advice_of(work, synthetic(n=60), **keys)
    assert "model.directions" in advice.split("\n- ")[-1]
    assert "Thin cells" in advice
    assert "wider intervals" not in advice


def test_a_rejection_names_the_column_that_the_index_leaves_out(work):
    rows = from_counts("x g h", (0, "a", 1, 10, 190), (0, "b", 1, 190, 10), (1, "a", 1, 5, 5))
    (advice,) = work.run(rows, cells=["g", "h"]).manifest["fit_advice"]
    assert advice.startswith("The cells in conflict differ in g, which the index leaves out.")


def test_the_flexible_scenario_is_recommended_only_if_it_labels_more(work):
    regions = {"region": ["guarded", "flexible"]}
    flat = from_counts("x", *((x, 5, 5) for x in range(10)))
    assert "flexible" not in advice_of(work, flat, **regions)[0]
    rising = from_counts("x", *((x, 1 + x // 8, 6 - x // 8) for x in range(48)))
    assert "See this run's scenario" in advice_of(work, rising, **regions)[0]


def follow(work, rows, keys):
    """Run each step's command. Yields its words, and the first row of the scenarios table."""
    (advice,) = work.run(rows, **keys).manifest["fit_advice"]
    page = html.unescape((work.out / "report.html").read_text("utf-8"))
    for step in advice.split("\n- ")[1:]:
        text, *lines = step.split("\n  ")
        if lines:
            line, command = lines
            assert f"<code>{line}</code><code>{command}</code>" in page
            key, _, value = shlex.split(command)[-1].partition("=")
            assert tomllib.loads(line) == tomllib.loads(f"{key.partition('.')[2]} = {value}")
            assert line.endswith(f"[{key.partition('.')[0]}]")
            yield text, work.run(rows, **keys | tomllib.loads(line)).scenarios.row(-1, named=True)


RISING = from_counts("x", *((x, 30 + 5 * x, 70 - 5 * x) for x in range(9)))
BENT = from_counts(
    "x", *((x, 3 + min(x, 44 - x) // 2, 14 - min(x, 44 - x) // 2) for x in range(40))
)
SPLIT = from_counts(
    "x g", *((x, g, *HIGH[:: 1 if x + g > 1 else -1]) for x in (0, 1) for g in (1, 2))
)


@pytest.mark.parametrize(
    ("rows", "keys", "n_tried"),
    [
        (RISING, {"region": "finite", "alpha": 0.01}, 1),
        (from_counts("x", (0, 50, 50), (1, *HIGH), (2, 11, 9), (3, 11, 9)), {"scale": None}, 2),
        (BENT, {"region": "graded"}, 1),
        (RISING, {"scale": -1, "box": [-9, 9], "logit": True}, 1),
        (RISING, {"epsilon": 30}, 1),
        (SPLIT, {"cells": ["g"]}, 1),
    ],
    ids=["region", "direction", "flexible", "reversed", "margin", "omitted"],
)
def test_following_a_step_does_what_it_says(work, rows, keys, n_tried):
    promised = []
    for text, after in follow(work, rows, keys):
        assert after["status"] != "rejected"
        if share := re.search(r"([\d.]+)% of the population", text):
            promised.append(float(share[1]))
            labelled = 100 * (after["share_one"] + after["share_zero"])
            assert labelled == pytest.approx(promised[-1], abs=1 if "about" in text else 0.051)
    assert len(promised) == n_tried


def test_a_step_that_would_label_nobody_more_is_not_offered(work):
    flat = from_counts("x", (0, *HIGH), (1, 500, 500), (2, 500, 500))
    advice, _ = advice_of(work, flat, scale=-1)
    assert "Close to tau" in advice
    assert "--set" not in advice
