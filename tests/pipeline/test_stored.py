"""Folders and checkpoints that the release of output format 2 stored, on a synthetic survey."""

import json
import shutil

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bigms
from bigms.survey import checkpoint
from tests.helpers import ROOT, Result

STORED = ROOT / "tests/stored/designs-v2"
JOBS = json.loads((STORED / "jobs.json").read_text())
SURVEY = str(STORED / "survey.parquet")


def assert_has(found, stored):
    assert len(stored)
    assert_frame_equal(found.select(stored.columns), stored, rel_tol=1e-9, abs_tol=1e-12)


@pytest.mark.parametrize("name", JOBS)
def test_a_stored_folder_opens_and_gives_its_own_labels(name):
    saved, stored = bigms.load(STORED / name / "output"), Result(STORED / name / "output")
    given = stored.targets.select(pl.selectors.by_name(*"xvgz", "urban", require_all=False))
    assert_has(saved.predict(given), stored.targets)


@pytest.mark.parametrize("name", JOBS)
def test_a_stored_checkpoint_gives_the_sums_that_it_gave(name, work):
    keys = JOBS[name] | {"scale": 1}
    if name == "join":
        keys["join"] = [{"source": str(STORED / "lookup.parquet"), "on": "stratum"}]
    fresh = work.run(SURVEY, **keys, checkpoint=str(work.folder / "fresh"))
    root = shutil.copytree(STORED / name / "checkpoint", work.folder / ".bigms-checkpoints")
    (record,) = root.glob("v1/sums-*[!s]/*.json")
    # Only what tells one copy of a file from another is brought up to date.
    identity = checkpoint.identity_of(checkpoint.store_of(SURVEY).stat(SURVEY))
    content = checkpoint.read_record(str(record)) | {"spans": [[SURVEY, identity, 0, 400]]}
    checkpoint.write_record(str(record), content)
    if name == "join":
        record.parent.rename(root / "v1" / fresh.manifest["checkpoint"]["path"].rpartition("/")[2])
    found = work.run(SURVEY, **keys)
    # That record does not say which of its cell columns made groups.
    assert found.manifest["checkpoint"]["reused_rows"] == 400 * (name != "whole_clusters_by")
    for result in (found, fresh):
        assert_has(result.moments, Result(STORED / name / "output").moments)
