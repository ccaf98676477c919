import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bigms
from bigms.results.saved import Saved
from bigms.survey import screen as screening
from bigms.survey import shuffle
from tests.helpers import DESIGN, REGIONS, from_counts, synthetic

# Clusters span the states, and state 2 lacks the reference level of g.
ROWS = (
    synthetic(n=9000)
    .with_columns(state=pl.int_range(9000) % 3)
    .filter((pl.col("state") != 2) | (pl.col("g") != "a"))
    .with_columns(x=pl.col("x") + pl.col("state"), r1=pl.col("w") * pl.col("psu") / 3, r2="w")
)
TABLES = ("scenarios", "cells", "coefficients", "targets", "logit")


@pytest.mark.parametrize(
    "design",
    [
        DESIGN | {"region": [*REGIONS, "sharp"], "design": ["fixed", "random"]},
        {"index": "x + g", "region": REGIONS},
        {"index": "x + g", "weight": "w", "replicates": {"columns": "r?", "scale": 0.2}},
    ],
)
@pytest.mark.slow
def test_each_group_equals_a_run_on_its_subpopulation(design, work, monkeypatch):
    monkeypatch.setattr(shuffle, "BUCKET_ENTRIES", 200)
    keys = design | {"tau": [0.4, "mean"], "logit": True, "breakdown_epsilon": True}
    together = work.run(ROWS, **keys, by="state")
    assert "lack a level of a category" in together.warnings
    for state in range(3):
        alone = work.run(ROWS, **keys, where=f"state = {state}")
        for table in TABLES:
            of_state = getattr(together, table).filter(state=state).drop("state")
            assert_frame_equal(of_state, getattr(alone, table), rel_tol=1e-8, abs_tol=1e-12)


@pytest.mark.parametrize("term", ["g", "C(g, contr.treatment)"])
def test_bounds_and_contrasts_never_pass_to_another_reference_level(term, work):
    # The true effects of a to d are 0, 2, 3 and 4; group 1 has no a.
    cells = [
        (k, x, g, *((90, 10) if x + effect > 5.5 else (10, 90)))
        for k in (0, 1)
        for x in range(8)
        for g, effect in list(zip("abcd", (0, 2, 3, 4), strict=True))[k:]
    ]
    c, d = f"{term}[T.c]", f"{term}[T.d]"
    result = work.run(
        from_counts("k x g", *cells),
        index=f"x + {term}",
        by="k",
        bounds={c: [2.5, 10]},
        contrasts={"c - a": {c: 1}, "d - c": {d: 1, c: -1}},
    )
    assert result.scenarios["status"].to_list() == ["ok", "ok"]
    found = result.coefficients.filter(pl.col("term").is_in(["c - a", "d - c"]))
    expected = [(0, "c - a", 2.5, 4), (0, "d - c", 0, 2), (1, "d - c", 0, 2)]
    assert found.select("k", "term", "lower", "upper").rows() == expected
    assert "would mean something else are left out" in result.warnings


def test_groups_share_one_pass(work, monkeypatch):
    seen = []
    screen = screening.screen
    monkeypatch.setattr(
        screening, "screen", lambda rows, *a: seen.append(len(rows)) or screen(rows, *a)
    )
    work.run(ROWS, **DESIGN, by="state", logit=True)
    assert sum(seen) == len(ROWS)


def test_targets_go_to_their_own_group(work):
    keys = DESIGN | {"by": "state", "tau": "mean"}
    cells = work.run(ROWS, **keys).targets.drop("scenario", "alpha", "epsilon", "region", "design")
    mixed = cells.sample(fraction=1, shuffle=True, seed=0)
    strangers = pl.DataFrame({"state": [7.0, None, 2.0], "x": [3] * 3, "g": "a"})
    table = pl.concat([mixed.select(pl.col("state").cast(float), "x", "g"), strangers])
    result = work.run(ROWS, **keys, targets=table)
    assert_frame_equal(result.targets[:-3].select(mixed.columns), mixed, check_dtypes=False)
    assert result.targets["reason"][-3:].to_list() == ["unscorable"] * 3
    assert result.scenarios["n_unscorable"].to_list() == [0, 0, 1]
    assert "3 targets of 51 could not be scored" in result.warnings
    assert "no column 'state'" in work.refusal(ROWS, **keys, targets=table.drop("state"))


def test_a_grid_covers_the_groups_that_occur_or_those_named(work):
    rows = ROWS.with_columns(country=pl.col("state") // 2)
    keys = {"index": "x", "by": ["country", "state"]}
    found = work.run(rows, **keys, grid={"x": [0, 9]}).targets
    assert found.select("country", "state").unique(maintain_order=True).rows() == [
        (0, 0),
        (0, 1),
        (1, 2),
    ]
    assert found["label"].to_list() == [0, 1] * 3
    named = work.run(rows, index="x", by="state", grid={"x": [9], "state": [1]}).targets
    assert named.select("state", "x", "label").rows() == [(1, 9, 1)]


@pytest.mark.parametrize("name", ["status", "term", "tau", "^a$", "group"])
def test_a_group_column_may_have_any_name(name, work):
    result = work.run(
        ROWS.rename({"state": name}), index="x + g", by=name, logit=True, grid={"x": [1]}
    )
    output = result.manifest["renamed_columns"].get(name, name)
    assert (output == name) == (name in ("^a$", "group"))
    for table in TABLES:
        assert set(getattr(result, table).get_column(output).to_list()) == {0, 1, 2}


def test_one_rejected_group_is_named_and_leaves_the_others_labelled(work):
    flipped = ROWS.with_columns(y=pl.when(state=1).then(1 - pl.col("y")).otherwise("y"))
    result = work.run(flipped, index="x + g", by="state")
    assert result.scenarios["status"].to_list() == ["ok", "rejected", "ok"]
    assert "For state = 1: The data reject the model" in result.warnings
    assert set(result.targets.filter(reason="rejected")["state"]) == {1}


def test_too_many_groups_or_fits_are_refused(work):
    rows = pl.DataFrame({"id": np.arange(10_001), "x": np.arange(10_001) % 2, "y": 1})
    assert "10,001 groups, and the limit is 10,000" in work.refusal(rows, by="id")
    taus = np.linspace(0.1, 0.9, 1001).tolist()
    assert "100,100 fits" in work.refusal(rows[:100], by="id", tau=taus)


@pytest.mark.parametrize("keys", [{"tau": [0.4, "mean"]}, {"region": "graded"}])
def test_a_question_about_one_group_solves_few_and_gets_the_same_answer(keys, work):
    rows = synthetic(n=9000).with_columns(d=pl.int_range(9000) % 24)
    rows = rows.filter((pl.col.d != 7) | ((pl.col.g != "a") & (pl.col.x > 0)))
    work.run(rows, index="x + g", by="d", **keys)
    new = pl.DataFrame({"d": [7, 7, 20, 99, None], "x": [0, 9, 1, 2, 3], "g": list("bcaab")})
    saved = Saved.open(str(work.out))
    assert len(saved.fitted_for(new).groups) < 8
    lazy, whole = bigms.load(work.out), bigms.load(work.out)
    assert len(whole._saved.fitted.groups) == 24
    assert_frame_equal(lazy.predict(new), whole.predict(new))
    assert lazy.explain(d=7, x=4, g="c") == whole.explain(d=7, x=4, g="c")
    with pytest.raises(bigms.InputError, match=r"no group d = 99\. It has d = 0; d = 1; d = 2"):
        lazy.explain(d=99, x=4, g="c")
