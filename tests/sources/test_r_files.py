"""R's own files, which tests/reference/frames.R wrote."""

import datetime as dt
import sys
from zoneinfo import ZoneInfo

import pytest

from bigms.job.schema import Csv
from bigms.sources.profiles import profile_files
from bigms.sources.source import Source
from tests.helpers import ROOT
from tests.sources.test_meanings import outputs

RDS, RDA, TWO = (ROOT / "tests/reference" / n for n in ("frame.rds", "frame.rda", "two_frames.rda"))
VALUES = {
    "x": [1, 2, 3, 4],
    "y": [True, False, None, True],
    "w": [1.5, None, None, 2],
    "town": ["Zürich", "Köln", None, None],
    "code": ["1e+05", "7", None, "123456789"],
    "amount": ["1e+05", "0.5", None, "123456789012"],
    "region": ["south", "north", None, "south"],
    "health": ["good", "excellent", "fair", None],
    "day": [dt.date(2021, 3, 8), None, dt.date(1960, 1, 1), dt.date(9999, 12, 31)],
    "moment": [dt.datetime(2021, 7, 1, 0, 30, tzinfo=ZoneInfo("Europe/Berlin")), None, None, None],
    "id": [123456789012345678, 123456789012345679, None, -1],
    "vote": [1, 2, 9, None],
    "income": [10, None, None, None],
}


@pytest.mark.parametrize("path", [RDS, RDA])
def test_a_data_frame_has_the_values_that_r_shows(path):
    source = Source.open("data.source", [str(path)], Csv())
    table = source.select(dict.fromkeys(VALUES, "value"), {}, profile_files)
    [rows] = table.reader.batches(table.parts[0].whole(), 10)
    assert rows.collect().to_dict(as_series=False) == VALUES
    assert table.value_labels == {"vote": {1: "Yes", 2: "No", 9: "Refused"}}
    assert source.titles == {"vote": "Voted"}


def test_an_ordered_factor_is_compared_by_its_levels(work):
    found = outputs(work, str(RDS), outcome="health >= 'good'")["outcome"]
    assert found.to_list() == [True, True, False, None]


def test_what_is_not_one_table_is_refused(work, monkeypatch):
    assert "'notes' is not one value for each row" in work.refusal(str(RDS), index="x + notes")
    assert "the data frames first, second" in work.refusal(str(TWO))
    for whole in (RDS, RDA):
        cut = work.write(f"cut{whole.suffix}", whole.read_bytes()[:300])
        assert "not a whole R file" in work.refusal(cut)
    monkeypatch.setitem(sys.modules, "rdata", None)
    assert "pip install rdata" in work.refusal(str(RDS))
