"""A joined job equals the same job on the table joined beforehand, or is refused by cause."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bigms
from bigms.job.load import load_job
from bigms.pipeline.plan import describe_plan, make_plan, try_first_rows
from bigms.runtime.errors import InputError
from bigms.sources import lookup, matching
from bigms.sources.profiles import profile_heads
from bigms.survey.screen import describe_left_out
from tests.helpers import BAND, DESIGN, assert_same, continuous, synthetic


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(lookup, "BLOCK_ROWS", 150)
    monkeypatch.setattr(matching, "WINDOW_ROWS", 400)


def families(n=1000):
    """Persons, and the households that hold their design and one covariate, both in key order."""
    homes = synthetic(1, n).select("g", "stratum", "psu", "w", hh=pl.int_range(n) * 3 + 10)
    ids = np.sort(np.random.default_rng(2).choice(homes["hh"], 3 * n))
    return synthetic(0, 3 * n).select("x", "y", hh=pl.Series(ids)), homes


def shuffled(rows):
    return rows.sample(fraction=1, shuffle=True, seed=3)


def join(work, homes, on="hh", name="homes.parquet", **keys):
    return [{"source": work.write(name, homes), "on": on, **keys}]


def left_out(result):
    return {cause: n for cause, n in result.manifest["rows"]["left_out"].items() if n}


def small(work, keys, other, names=("persons.parquet", "homes.parquet")):
    """The arguments of a job in which the nth key of the lookup has x = n."""
    persons = work.write(names[0], {"hh": keys, "y": [i % 2 for i in range(len(keys))]})
    homes = {"hh": other, "x": range(len(other))}
    return {"source": persons, "join": join(work, homes, name=names[1])}


KEYS = {
    "dense": {"hh": pl.col("hh")},
    "sparse": {"hh": (pl.col("hh") - 900) * 10**15},
    "text": {"hh": pl.format("2019HU{}", pl.col("hh").cast(pl.String).str.zfill(7))},
    "several": {"hh": pl.col("hh") // 100 - 9, "sub": (pl.col("hh") % 100).cast(pl.String)},
}


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("order", ["sorted", "persons", "both"])
def test_a_join_equals_the_joined_table(work, key, order):
    persons, homes = (rows.with_columns(**KEYS[key]) for rows in families())
    homes, on = homes[5:-5].filter(pl.int_range(pl.len()) % 50 > 0), list(KEYS[key])
    persons = persons.with_columns(hh=pl.when(pl.int_range(pl.len()) % 100 > 0).then("hh"))
    whole = persons.join(homes, on)
    expected = work.run(whole, **DESIGN)
    persons = persons if order == "sorted" else shuffled(persons)
    homes = shuffled(homes) if order == "both" else homes
    found = work.run(persons, **DESIGN, join=join(work, homes, on))
    assert_same(found, expected)
    assert left_out(found) == {"missing_key": 30, "unmatched_key": 2970 - len(whole)}
    assert [file["rows"] for file in found.manifest["lookup_inputs"]] == [len(homes)]


def test_files_in_key_order_are_not_copied(work, monkeypatch):
    persons, homes = families()
    for module in (lookup, matching):
        monkeypatch.setattr(module, "spill_by_range", None)
    assert work.run(persons, **DESIGN, join=join(work, homes)).manifest["rows"]["used"] == 3000


def test_several_joins_of_several_files_and_formats(work):
    persons, homes = families()
    areas = pl.DataFrame({"code": range(300), "g": ["a", "b", "?"] * 100})
    homes = homes.drop("g").with_columns(area=pl.col("hh") % 301)[1:]
    keys = DESIGN | {"missing": {"g": "?"}, "derive": {"w2": "2 * w"}, "weight": "w2"}
    whole = persons.join(homes, "hh").join(areas, left_on="area", right_on="code", how="left")
    expected = work.run(whole, **keys)
    for number, part in enumerate(shuffled(persons).iter_slices(1100)):
        work.write(f"persons/{number}.{'csv' if number else 'parquet'}", part)
    shuffled(homes)[:500].write_ipc(work.write("homes/a.arrow", b""))
    work.write("homes/b.csv", shuffled(homes)[500:])
    codes = work.write("areas.csv", areas, separator="|", include_header=False)
    joins = [
        {"source": str(work.folder / "homes"), "on": "HH"},
        {"source": codes, "on": {"area": "c"}, "csv": {"separator": "|", "columns": ["c", "g"]}},
    ]
    found = work.run(str(work.folder / "persons"), **keys, join=joins)
    assert_same(found, expected)
    lost = 3000 - len(whole) + whole["g"].null_count()
    assert left_out(found) == {
        "unmatched_key": lost,
        "missing_covariate": (whole["g"] == "?").sum(),
    }


def test_replicate_weights_in_a_file_of_their_own(work):
    rows = synthetic().with_row_index("id")
    factors = np.random.default_rng(0).choice([0.5, 1.5], (20, len(rows)))
    weights = rows.select("id", **{f"r{i}": pl.col("w") * f for i, f in enumerate(factors)})[7:]
    keys = {"weight": "w", "replicates": {"columns": "r*", "method": "fay", "rho": 0.5}}
    expected = work.run(rows.join(weights, "id"), **keys)
    found = work.run(rows, **keys, join=join(work, shuffled(weights), "id"))
    assert_same(found, expected)
    assert left_out(found) == {"unmatched_key": 7}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{"region": ["graded", "smooth", "logit"]}, {"bins": {"v": {"quantiles": 3}}}]
)
def test_every_pass_over_the_rows_sees_the_joined_columns(work, keys):
    rows = continuous(n=2000).with_row_index("id").with_columns(pl.col("x").round())
    keys = BAND | keys | {"grid": {"x": [-2, 2], "v": [-1, 1], "d": [0, 1]}}
    expected = work.run(rows, **keys)
    homes = shuffled(rows.drop("x", "y"))
    assert_same(
        work.run(rows.select("id", "x", "y"), **keys, join=join(work, homes, "id")), expected
    )


def test_unmatched_rows_stay_in_the_design_and_are_used_if_the_job_fills_them_in(work):
    rows = synthetic().with_row_index("id")
    homes = rows.filter(pl.col("psu") > 0).select("id", "g")
    whole, lost = rows.drop("g").join(homes, "id", "left"), (rows["psu"] == 0)
    cases = [
        ({}, {"unmatched_key": lost.sum()}),
        ({"index": "x + h", "derive": {"h": "COALESCE(g, 'none')"}}, {}),
        (
            {"where": "x > 0"},
            {"where": (rows["x"] == 0).sum(), "unmatched_key": (lost & (rows["x"] > 0)).sum()},
        ),
        (
            {"index": "x", "where": "g = 'a'"},
            {"where": (homes["g"] != "a").sum(), "unmatched_key": lost.sum()},
        ),
    ]
    for keys, causes in cases:
        expected = work.run(whole, **DESIGN | keys)
        found = work.run(rows.drop("g"), **DESIGN | keys, join=join(work, homes, "id"))
        assert_same(found, expected)
        assert left_out(found) == causes
        assert (f"{lost.sum()} used rows had no match" in found.warnings) == (not causes)


def test_the_summary_names_the_causes():
    assert describe_left_out({"missing_key": 1, "unmatched_key": 2}) == (
        "1 with no key to join on, 2 with a key that is not in the lookup"
    )


@pytest.mark.parametrize("place", [1, 143, 1000])
@pytest.mark.parametrize("name", ["homes.parquet", "homes.csv"])
def test_a_duplicate_key_is_shown_wherever_it_is(work, place, name):
    persons, homes = families()
    repeat = homes[place - 1 : place] if place < 1000 else homes[:1]
    homes = pl.concat([homes[:place], repeat, homes[place:]])
    others = persons.filter(pl.col("hh") != repeat["hh"][0])
    message = work.refusal(others, **DESIGN, join=join(work, homes, name=name))
    assert f"{name} has hh = {repeat['hh'][0]}." in message


CSV, MIXED = ("persons.csv", "homes.csv"), ("persons.csv", "homes.parquet")


@pytest.mark.parametrize(
    ("keys", "other", "names"),
    [
        ([1, 2, 2, 3, None], [1.0, 2.0, 2.5, None, float("nan")], None),
        ([1.0, 2.0, 2.0, 1.5, float("nan")], pl.Series([1, 2, None, None], dtype=pl.Int8), None),
        (["a", " b", "b ", "c", ""], pl.Series(["a", "b", "", " "], dtype=pl.Categorical), None),
        (["01", "1", "1", "02", None], ["01", "1"], None),
        ([2**60, 2**60 + 1, 2**60 + 1, -(2**63), None], [2**60, 2**60 + 1], None),
        (["007", "120", "120", "008", None], [7, 120], MIXED),
        (["007", "120", "120", "008", None], ["007", "120"], MIXED),
        (["007", "120", "120", "008", None], ["7", "120"], CSV),
        (["007", "120", "120", "008", None], ["007", "120", "A12"], CSV),
    ],
)
def test_keys_that_match_rightly(work, keys, other, names):
    result = work.run(**small(work, keys, other, *filter(None, [names])))
    assert result.cells.select("x", "n_rows").rows() == [(0, 1), (1, 2)]
    assert left_out(result) == {"missing_key": 1, "unmatched_key": 1}


@pytest.mark.parametrize(
    ("keys", "other", "cause"),
    [
        ([7, 120], ["7", "120"], "'hh' is numeric in"),
        (["7", "120"], ["007", "120"], "has '7', which matches nothing"),
        (["007", "120"], ["7", "120"], "has '007', which matches nothing"),
        (["007", "010"], ["07", "10"], "leading zeros"),
        ([2**53 + 1, 1], [2.0**53, 1.0], "too long for a float"),
        ([2**24, 1], pl.Series([2**24 + 1, 1], dtype=pl.Float32), "too long for a float"),
        ([1, 2], [None, None], "no row of"),
        ([1, 2], [3, 4], "No row can be used: 2 with a key that is not in the lookup"),
    ],
)
def test_keys_that_are_refused(work, keys, other, cause):
    assert cause in work.refusal(**small(work, keys, other))


def test_a_column_on_both_sides_is_never_chosen_silently(work):
    persons, homes = families()
    expected = work.run(persons.join(homes, "hh"), **DESIGN)
    homes = homes.with_columns(X=0, spare=1)
    persons = persons.with_columns(spare=2)
    assert "have the column 'x'" in work.refusal(persons, **DESIGN, join=join(work, homes))
    assert_same(work.run(persons, **DESIGN, join=join(work, homes, rename={"X": "z"})), expected)


def test_mistakes_in_a_join_are_named(work):
    persons, homes = families(20)
    for keys, cause in [
        ({"on": "id"}, "no column 'id' in data.source"),
        ({"on": {"hh": "id"}}, "homes.parquet has no column 'id'"),
        ({"on": []}, "data.join.on cannot be []"),
        ({"rename": {"q": "r"}}, "data.join.rename"),
        ({"sorce": 1}, "Unknown key data.join.sorce"),
    ]:
        assert cause in work.refusal(persons, join=join(work, homes, **keys))
    assert "was not joined" in work.run(persons, join=join(work, homes)).warnings


def test_only_a_changed_lookup_is_joined_again(work, monkeypatch):
    persons, homes = families()
    source = work.write("persons.parquet", persons)
    keys = {"index": "x + w", "bins": {"w": {"quantiles": 2}}, "join": join(work, homes)}
    keys["grid"] = {"x": [0, 5], "w": [1.5]}
    first = work.run(source, **keys)
    with monkeypatch.context() as patch:
        patch.setattr(matching, "arrange", None)
        assert work.run(source, **keys).manifest["checkpoint"]["reused_rows"] == 3000
    work.write("homes.parquet", homes.with_columns(pl.col("w") * 2))
    changed = work.run(source, **keys).manifest
    assert changed["checkpoint"]["reused_rows"] == 0
    edges = first.manifest["columns"]["bin_edges"]["w"]
    assert changed["columns"]["bin_edges"]["w"] == [2 * edge for edge in edges]


def test_the_output_cannot_replace_a_lookup(work):
    persons, homes = families(20)
    work.run(persons)
    joins = join(work, homes, name="out/cells.parquet")
    assert "cells.parquet" in work.refusal(persons, index="x + g", join=joins)
    assert_frame_equal(pl.read_parquet(joins[0]["source"]), homes)


def test_check_reads_the_start_of_a_lookup_beside_the_job_file(work):
    persons, homes = families()
    work.write("persons.csv", persons)
    work.write("homes.csv", homes)
    text = '[data]\nsource = "persons.csv"\noutcome = "y"\nweight = "w"\n[model]\nindex = "x + g"\n'
    job = load_job(Path(work.write("j.toml", text + '[[data.join]]\nsource="homes.csv"\non="hh"')))
    try_first_rows(plan := make_plan(job, profile_heads))
    assert "homes.csv, on hh" in describe_plan(plan)
    work.write("homes.csv", homes.with_columns(w=-1))
    with pytest.raises(InputError, match="negative"):
        try_first_rows(make_plan(job, profile_heads))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
def test_targets_are_joined_in_their_order_or_bring_the_columns(work):
    persons, homes = families()
    rows = shuffled(persons).select("x", hh=pl.col("hh") + (pl.int_range(pl.len()) % 40 == 0))
    whole = rows.join(homes.select("hh", "g"), "hh", "left", maintain_order="left")
    joins = join(work, shuffled(homes))
    table = work.run(persons, targets=rows, **DESIGN, join=joins).targets
    model = bigms.load(work.out)
    expected = model.predict(whole)
    assert (expected["reason"] == "unscorable").sum() == 75
    assert_frame_equal(table, expected)
    assert_frame_equal(model.predict(rows), expected)
    assert_frame_equal(model.refit(targets=rows).targets, expected)
    padded = work.write("new.csv", rows.with_columns(pl.col("hh").cast(pl.String).str.zfill(6)))
    assert_frame_equal(model.predict(padded).drop("hh"), expected.drop("hh"))
    with pytest.raises(InputError, match="the key 'hh' may do instead"):
        model.predict(rows.drop("hh"))
    Path(joins[0]["source"]).unlink()
    assert_frame_equal(model.predict(whole), expected)
    with pytest.raises(InputError, match="no column 'g', and a lookup"):
        model.predict(rows)
