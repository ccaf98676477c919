"""Other projects' test files, against pyreadstat and pandas."""

import datetime as dt
import warnings

import pandas as pd
import polars as pl
import pyreadstat
import pytest

from tests.helpers import SHARED, needs_shared
from tests.sources.test_formats import read, select, small_batches

pytestmark = needs_shared
READERS = {
    ".dta": pyreadstat.read_dta,
    ".sav": pyreadstat.read_sav,
    ".zsav": pyreadstat.read_sav,
    ".sas7bdat": pyreadstat.read_sas7bdat,
    ".xpt": pyreadstat.read_xport,
}
FILES = sorted(path for path in SHARED.glob("formats/*/*") if path.suffix in READERS)


def second_reading(path):
    """The stored values, from pyreadstat wherever it is known to be right."""
    is_old = path.suffix == ".dta" and 102 <= path.read_bytes()[0] <= 111
    if is_old or path.name == "stata1_encoding_118.dta":
        with warnings.catch_warnings(action="ignore"):
            rows = pd.read_stata(path, convert_dates=False, convert_categoricals=False)
        return pl.from_pandas(rows).to_dict(as_series=False)
    # These hold only ASCII, under encodings that it lacks or garbles.
    encoding = "latin1" if path.name.startswith("charset_") else None
    options = {"disable_datetime_conversion": True, "output_format": "dict"}
    return READERS[path.suffix](path, encoding=encoding, **options)[0]


def as_stored(value, ending):
    """A date or time as the number that the format stores."""
    is_spss, per_second = "sav" in ending, 1000 if ending == ".dta" else 1
    origin = dt.datetime(1582, 10, 14) if is_spss else dt.datetime(1960, 1, 1)
    if isinstance(value, dt.time):
        value = dt.datetime.combine(origin, value)
    if isinstance(value, dt.datetime):
        return (value - origin).total_seconds() * per_second
    if isinstance(value, dt.date):
        return (value - origin.date()).days * (86_400 if is_spss else 1)
    return value


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_value_of_a_public_file(path):
    expected, found = second_reading(path), read(path, piece_rows=1)
    stored = select(path).parts[0].stored
    assert found.columns == list(expected)
    for name, values in expected.items():
        values = [None if value == "" or value != value else value for value in values]
        mine = [as_stored(value, path.suffix) for value in found[name]]
        if stored[name] == pl.Float32:
            mine = pl.Series(mine, dtype=pl.Float32).to_list()
        if stored[name].is_temporal():
            close = 1e-3 if path.suffix == ".dta" else 1e-5
            values = [value and pytest.approx(value, abs=close, rel=1e-15) for value in values]
        assert mine == values, name


@pytest.mark.parametrize(
    ("name", "n_rows"),
    [
        ("all_rand_normal_with_deleted", 36),
        ("all_rand_normal_with_deleted2", 32),
        ("comp_deleted", 3),
        ("data_page_with_deleted", 997),
    ],
)
def test_deleted_rows_stay_out_of_every_batch(name, n_rows, monkeypatch):
    path = SHARED / f"formats/parso/{name}.sas7bdat"
    whole = read(path)
    small_batches(monkeypatch, 2000)
    assert whole.height == n_rows
    assert read(path, piece_rows=1).equals(whole)
