import itertools

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from bigms.method.design import ClusterSample, ElementSample, ReplicateDesign, sketch_directions
from bigms.runtime import kernels
from bigms.runtime.keys import factorize
from bigms.survey import sums
from bigms.survey.batches import loose_table
from bigms.survey.levels import clusters_to_strata
from bigms.survey.stored import N_SLOTS, store_sums
from bigms.survey.sums import Accumulator, merge, stack


@pytest.fixture(autouse=True, params=["interpreted", "compiled"])
def mode(request, monkeypatch):
    monkeypatch.setattr(kernels, "_steps_taken", np.inf if request.param == "compiled" else -1e12)


VALUES = [
    st.integers(-3, 3),
    st.integers(-(2**63), 2**63 - 1),
    st.floats(),
    st.sampled_from([None, 0, 2**63 - 1, -(2**63)]),
    st.sampled_from([None, "", "a"]),
    st.sampled_from([True, False]),
    st.binary(max_size=1),
    st.sampled_from([0.0, -0.0, 1.0, 2.0]),
    st.text("ab", max_size=2),
    st.dates(),
]


@settings(max_examples=60)
@given(st.data())
def test_codes_are_equal_just_where_keys_are(data):
    columns = data.draw(st.lists(st.sampled_from(VALUES), min_size=1, max_size=4))
    rows = data.draw(st.lists(st.tuples(*columns), min_size=1, max_size=30))
    keys = pl.DataFrame(rows, orient="row")
    codes, distinct = factorize(keys)
    assert distinct[codes].equals(keys)
    assert distinct.equals(keys.unique(maintain_order=True))


def test_more_key_combinations_than_an_integer_holds():
    random = np.random.default_rng(0)
    keys = pl.DataFrame({f"k{i}": random.integers(0, 1000, 2000) for i in range(9)})
    codes, distinct = factorize(pl.concat([keys, keys]))
    assert distinct.height == 2000
    assert distinct[codes[2000:]].equals(keys)


def drawn(seed, n_cells, n_clusters, n=600):
    """Rows with huge and negative ids, a text cell, and some that are not used."""
    random = np.random.default_rng(seed)
    ids = random.integers(-(2**63), 2**63 - 1, n_clusters)[random.integers(0, n_clusters, n)]
    return pl.DataFrame(
        {
            "group": random.integers(0, 2, n),
            "cell": random.integers(0, n_cells, n).astype(str),
            "stratum": ids % 3,
            "cluster": ids,
            "w": random.random(n) * (random.random(n) < 0.9),
            "y": random.random(n) < 0.5,
        }
    )


def loose(rows, design, ids, replicates=None):
    used, is_used = rows.filter(pl.col.w > 0), (rows["w"] > 0).to_numpy()
    given = used["w"].to_numpy(), used["y"].to_numpy(), replicates and used.select(replicates)
    return loose_table(design, used["group", "cell"], factorize(rows[ids]), is_used, *given)


def entries(table):
    return table.cells[table.cell].hstack(table.units[table.unit]).with_columns(**table.values)


def by_stratum(rows, clusters):
    """The plain way: a group-by for the clusters, and another for their squares."""
    w, ones = pl.col.w, pl.col.ones
    zeros, keys = pl.col.weight - ones, ["group", "cell", "stratum"]
    pairs = rows.filter(w > 0).group_by(*keys, clusters)
    pairs = pairs.agg(rows=pl.len().cast(float), weight=w.sum(), ones=(w * pl.col.y).sum())
    products = {"yy": ones * ones, "yz": ones * zeros, "zz": zeros * zeros}
    pairs = pairs.with_columns(clusters=1.0, **products)
    return pairs, pairs.drop(clusters).group_by(keys).sum()


@settings(max_examples=15)
@given(
    st.integers(0, 9),
    st.sampled_from([1, 3, 200]),
    st.sampled_from([2, 25, 400]),
    st.lists(st.integers(0, 600), max_size=4),
    st.sampled_from([30, 400, 10**6]),
    st.integers(1, 5),
    st.booleans(),
)
def test_any_batches_and_buckets_equal_a_group_by(
    tmp_path, monkeypatch, seed, n_cells, n_clusters, cuts, room, n_buckets, is_clustered
):
    monkeypatch.setattr(sums, "MOST_PAIRS", room)
    monkeypatch.setattr(sums, "TABLE_VALUES", room)
    rows, accumulator, tables = drawn(seed, n_cells, n_clusters).with_row_index(), Accumulator(), []
    design = ClusterSample(clusters=["c"]) if is_clustered else ElementSample()
    # The first batch is empty.
    for start, stop in itertools.pairwise([0, 0, *sorted(cuts), len(rows)]):
        ids = ["stratum", "cluster"][: 1 + is_clustered]
        tables += accumulator.add(loose(rows[start:stop], design, ids))
    tables += accumulator.finish()
    stored = [store_sums(table, f"{tmp_path}/{i}") for i, table in enumerate(tables)]
    slots = itertools.pairwise(N_SLOTS * i // n_buckets for i in range(n_buckets + 1))
    slices = [list(filter(None, (table.slots(*pair) for table in stored))) for pair in slots]
    buckets = [stack([piece.read() for piece in bucket]) for bucket in slices if bucket]
    if is_clustered:
        buckets = [clusters_to_strata(table, ["stratum"], ["group"]) for table in buckets]
    found = merge(buckets)

    pairs, expected = by_stratum(rows, "cluster" if is_clustered else "index")
    assert_frame_equal(entries(found), expected, check_row_order=False, rel_tol=1e-12)
    n_units = rows["cluster"].n_unique() if is_clustered else len(rows)
    assert found.unit_values["clusters"].sum() == n_units
    cells = found.cells.with_columns(**found.cell_values).sort("group", "cell")
    squares = rows.filter(pl.col.w > 0).group_by("group", "cell").agg(pl.col.w.pow(2).sum())
    np.testing.assert_allclose(cells["row_squares"], squares.sort("group", "cell")["w"])
    if is_clustered:
        crossed = pl.col.weight * pl.col.weight.sum().over("group", "cluster")
        expected = pairs.with_columns(c=crossed).group_by("group", "cell").agg(pl.col.c.sum())
        np.testing.assert_allclose(cells["cluster_weights"], expected.sort("group", "cell")["c"])


@pytest.mark.parametrize("kind", [pl.Int32, pl.Float32])
def test_replicate_sums_equal_plain_matrix_products(kind):
    names, random = [f"r{k}" for k in range(70)], np.random.default_rng(0)
    rows = drawn(0, 2, 5).with_columns(
        **{n: pl.Series(random.integers(0, 9, 600), dtype=kind) for n in names}
    )
    design = ReplicateDesign(replicates=names, own_scales=random.random(70).tolist())
    table = loose(rows, design, ["stratum"], names)
    assert table.cells.height > 1
    for place, (group, cell) in enumerate(table.cells.rows()):
        some = rows.filter(pl.col.w > 0, group=group, cell=cell)
        shifts = some[names].to_numpy() - some[["w"]].to_numpy()
        along = shifts * np.sqrt(design.scales) @ sketch_directions(70).T
        found = {name: values[place] for name, values in table.cell_values.items()}
        np.testing.assert_allclose(
            [found[f"shift_ones_{k}"] for k in range(70)], some["y"].to_numpy() @ shifts
        )
        assert found["shift_squares"] == pytest.approx(
            (shifts**2 @ design.scales / some["w"].to_numpy()).sum()
        )
        gram = (along.T @ along)[np.triu_indices(16)]
        np.testing.assert_allclose([found[f"sketch_{k}"] for k in range(136)], gram)
