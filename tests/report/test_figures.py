import json
import re

import numpy as np
import plotly.graph_objects as go
import polars as pl
import pytest

import bigms
from bigms.report import reading
from bigms.report.page import KINDS, figure
from bigms.runtime.errors import InputError
from tests.helpers import BAND, DESIGN, continuous, from_counts, synthetic
from tests.report.surveys import EVEN, HIGH, LOW, saved_run, stepped, zigzag


def traces(spec):
    return {trace["name"]: trace for trace in spec["data"] if "name" in trace}


def title(spec):
    return spec["layout"]["title"]["subtitle"]["text"].replace("<br>", " ")


def targets_in(trace):
    counts = (re.search(r": ([\d,]+) of", text)[1] for text in trace["hovertext"])
    return sum(int(text.replace(",", "")) for text in counts)


@pytest.mark.parametrize(
    ("survey", "keys"),
    [
        (synthetic(), DESIGN | {"logit": True, "tau": "mean", "cells": ["psu"]}),
        (zigzag(), {}),
        (zigzag(), {"on_conflict": "widen"}),
        (from_counts("x", (1, *EVEN), (2, *EVEN)), {"targets": {"x": [None, float("nan")]}}),
    ],
    ids=["logit", "rejected", "widened", "unscorable"],
)
def test_plotly_accepts_every_figure(work, survey, keys):
    saved = saved_run(work, survey, **keys)
    for kind in KINDS:
        spec = json.loads(json.dumps(figure(saved, kind), allow_nan=False))
        assert len(go.Figure(spec).data) == len(spec["data"])
    with pytest.raises(InputError, match="Did you mean 'labels'"):
        figure(saved, "label")
    with pytest.raises(InputError, match="no fit 1"):
        figure(saved, "labels", 1)


def test_one_dissenting_target_splits_its_tile(work):
    # The 65 values of x make ranges, and only x = 3 is open.
    targets = {"x": [3.0] + [3.001] * 999 + [3.002, *range(4, 66)]}
    survey = from_counts("x", (2.999, *LOW), (3.001, *HIGH))
    spec = figure(saved_run(work, survey, targets=targets), "labels")
    left_open, above = traces(spec)["? Left open"], traces(spec)["▲ Above 50%"]
    assert left_open["hovertext"] == ["x = 3 to 3.001<br>Left open: 1 of 1,000 targets"]
    assert left_open["y"][0] > 0.1
    assert left_open["base"][0] == pytest.approx(above["base"][0] + above["y"][0], abs=2e-3)
    assert above["text"][:2] == ["", "▲"]


def test_the_map_rises_upward_and_pools_no_variable_with_few_values(work):
    survey = stepped().join(pl.DataFrame({"k": [0, 47]}), how="cross")
    saved = saved_run(work, survey, index="x + k + g", grid={"k": {"start": 0, "stop": 47}})
    rows = figure(saved, "labels")["layout"]["yaxis"]["ticktext"]
    assert (rows[0], rows[-1]) == ("g = a, k = 44 to 47", "g = b, k = 0 to 3")


def test_nine_continuous_covariates_are_all_counted_or_declared_a_sample(work, monkeypatch):
    random, names = np.random.default_rng(0), list("abcdefghi")
    survey = pl.DataFrame(random.integers(0, 2, (3000, 9)), names).with_columns(y=pl.col("a") > 0)
    for part in range(4):
        rows = pl.DataFrame(random.uniform(-1, 2, (500, 9)), names)
        work.write(f"new/{part}.parquet", rows)
    keys = {"index": " + ".join(names), "region": "sample", "targets": str(work.folder / "new")}
    saved = saved_run(work, survey, **keys)
    spec, labels = figure(saved, "labels"), pl.read_parquet(work.out / "targets.parquet")["label"]
    assert [targets_in(trace) for trace in spec["data"]] == [
        (labels == 1).sum(),
        labels.null_count(),
        (labels == 0).sum(),
    ]
    assert "range of a and " in title(spec)
    assert "This is a sample" not in title(spec)

    monkeypatch.setattr(reading, "MOST_TARGETS", 1000)
    spec = figure(saved, "labels")
    assert sum(map(targets_in, spec["data"])) == 1000
    assert "This is a sample: 1,000 of 2,000 targets" in title(spec)


def test_a_label_by_rule_is_not_drawn_as_a_finding(work):
    saved = saved_run(work, stepped(), index="x + g", costs={"false_positive": 0.1})
    counts = {name: targets_in(trace) for name, trace in traces(figure(saved, "labels")).items()}
    assert counts == {"▲ Above 50%": 4, "Open, labelled 1 by rule": 1, "▼ Below 50%": 5}
    assert not any("Above" in name for name in traces(figure(saved, "scenarios")))


def test_a_group_has_its_own_targets_and_intervals(work):
    text = "x,g\n" + "".join(f"{x},{g}\n" for x in (10, 9, 3) for g in (1, 2)) + "NA,2\n"
    keys = {"by": ["g"], "region": "finite", "design": "fixed", "missing": {"x": ["NA"]}}
    saved = saved_run(work, stepped(1, 2), targets=work.write("new.csv", text), **keys)
    spec = figure(saved, "labels", 1)
    assert spec["layout"]["xaxis"]["ticktext"] == ["3", "9", "10"]
    assert [(t["name"], t["x"]) for t in spec["data"]] == [
        ("▲ Above 50%", [1, 2]),
        ("▼ Below 50%", [0]),
    ]
    assert "1 target that could not be scored" in title(spec)
    # Hoeffding's bound for the mean of 100 rows, in one of the group's 5 cells.
    reach = np.sqrt(np.log(2 * 5 / 0.05) / 200)
    lines = figure(saved, "cells", 1)["data"][0]
    assert lines["x"][:2] == pytest.approx([0.9 - reach, 1], abs=1e-6)


def test_what_is_unbounded_is_drawn_so(work):
    survey = from_counts("x psu", (1, 0, *LOW), *((2, psu, *HIGH) for psu in range(20)))
    saved = saved_run(work, survey, cluster="psu", design="fixed")
    dotted = [t for t in figure(saved, "cells")["data"] if t.get("line", {}).get("dash") == "dot"]
    assert [trace["x"] for trace in dotted] == [[0, 1, None]]
    arrows = traces(figure(saved, "coefficients"))["Unbounded"]
    assert arrows["marker"]["symbol"] == ["triangle-right"]
    assert arrows["hovertext"] == ["Intercept<br>-2 to ∞"]


@pytest.mark.parametrize("index", ["x + v + d", "x + d"])
def test_the_band_is_drawn_where_the_model_leaves_targets_open(work, index):
    saved = saved_run(
        work,
        continuous().filter(pl.col("d") < pl.col("psu")),
        **BAND | {"index": index},
        region="smooth",
        check=False,
    )
    spec = figure(saved, "boundary")
    assert len(go.Figure(spec).data) == len(spec["data"])
    first = next(
        trace
        for trace in spec["data"][::-1]
        if trace.get("contours", {}).get("size") == 2 or "fill" in trace
    )
    x, v = np.meshgrid(first["x"], first["y"] if "z" in first else [0])
    labels = bigms.load(work.out).predict({"x": x.ravel(), "v": v.ravel(), "d": [0] * x.size})
    sides = (2 * labels["label"] - 1).fill_null(0).to_numpy()
    assert "d = 0" in title(spec)
    if "z" in first:
        assert (np.sign(first["z"]).ravel() == sides).all()
    else:
        assert (np.array(first["y"]) < 0).tolist() == (sides < 0).tolist()
    assert set(sides) == {-1, 0, 1}


def test_the_effects_are_those_of_the_table(work):
    saved = saved_run(work, continuous(n=2000), **BAND, region="flexible")
    spec, table = figure(saved, "effects"), pl.read_parquet(work.out / "effects.parquet")
    assert len(go.Figure(spec).data) == 3
    assert spec["layout"]["xaxis"]["title"]["text"] == "x"
    assert spec["data"][0]["y"] == table.filter(variable="x")["chance"].to_list()
    assert len(go.Figure(figure(saved, "boundary")).data) > 1
