"""Very small and very large values give the right answer, or a clear refusal."""

import itertools

import numpy as np
import polars as pl
import pytest

from bigms.method import constraints, memo
from bigms.method.programs import Program
from bigms.runtime.errors import BigmsError, InputError
from tests.helpers import from_counts

SURE = {True: (95, 5), False: (5, 95)}
POINTS = [(x, d) for x in range(6) for d in (0, 0.0, 1)][1:]
FITS = from_counts("x d", *((float(x), float(d), *SURE[x + 2 * d > 3.5]) for x, d in POINTS))
CONFLICTS = from_counts("x d", *((float(x), float(d), *SURE[(x > 2) != d]) for x, d in POINTS))
EXPONENTS = [-300, -150, -79, -16, -9, 9, 16, 30, 150, 300]


def outcome_of(work, rows):
    try:
        result = work.run(rows, index="x + d")
    except InputError as error:
        return str(error)
    return result.scenarios["status"][0], result.targets["label"].to_list()


@pytest.mark.parametrize("exponent", EXPONENTS)
@pytest.mark.parametrize("change", ["x", "d", "level"])
def test_units_and_coding_change_no_label(change, exponent, work):
    size = 10.0**exponent
    recoded = pl.when(d=int(size > 1)).then(size).otherwise(0.0 + (size < 1)).alias("d")
    for rows in (FITS, CONFLICTS):
        found = outcome_of(
            work, rows.with_columns(recoded if change == "level" else pl.col(change) * size)
        )
        if isinstance(found, str):
            assert abs(exponent) > 100
            assert "too extreme" in found
        else:
            labels = [int(x + 2 * d > 3.5) for x, d in sorted(set(POINTS))]
            assert found == (("ok", labels) if rows is FITS else ("rejected", [None] * 12))


def test_a_huge_value_that_would_erase_the_others_is_refused(work):
    rows = FITS.with_columns(d=pl.when(x=5, d=1).then(1e16).otherwise("d"))
    assert "d reaches 1e+16" in outcome_of(work, rows)


@pytest.mark.parametrize("size", [1e-20, 1e12, 1e20, 1e200])
@pytest.mark.draws
def test_an_extreme_target_keeps_its_small_terms(size, work):
    keys = {"index": "x + d", "bounds": {"d": [0, 9]}}
    rows = FITS.filter(d=0).vstack(from_counts("x d", (0.0, 1.0, 1, 1)))
    result = work.run(rows, targets={"x": [3.5, 4.0], "d": [size] * 2}, **keys)
    assert result.targets["lower"].to_list() == [-0.5, 0]


def test_a_program_that_highs_refuses_is_an_error():
    for matrix, rhs in (
        (np.array([[1e16, 1.0]]), np.ones(1)),
        (np.ones((1, 2)), np.array([-1e30])),
    ):
        with pytest.raises(BigmsError, match="refused"):
            Program(matrix, rhs)


def test_a_solver_that_loses_constraints_publishes_nothing(work, monkeypatch):
    monkeypatch.setattr(memo, "_MOST_VALUES", 0)
    monkeypatch.setattr(constraints, "Program", lambda m, rhs: Program(0 * m, 0 * rhs))
    with pytest.raises(BigmsError, match="do not give the cells their signs"):
        work.run(CONFLICTS, index="x + d")
    assert not work.out.exists()


def test_zeros_as_pandas_reads_them_from_sas(work):
    dummy = (16.0**-65, 1.0)
    points = itertools.product(range(1, 6), dummy, dummy)
    rows = from_counts("x d e", *((x, d, e, *SURE[(x > 3) != (d == 1)]) for x, d, e in points))
    assert work.run(rows, index="x + d + e").scenarios["status"].item() == "rejected"
