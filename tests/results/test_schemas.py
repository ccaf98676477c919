import json
import math
import tomllib

import jsonschema
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from docs.schemas import generate
from tests.helpers import DESIGN, ROOT, synthetic

STORED = {path.name: path.read_text() for path in (ROOT / "schemas").glob("*.json")}


def test_the_stored_schemas_and_reference_pages_are_current():
    generated = generate()
    stale = [name for name, text in generated.items() if (ROOT / name).read_text() != text]
    assert stale == [], "run: python -m docs.generate"
    assert {f"schemas/{name}" for name in STORED} <= set(generated)


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda p: p.name)
def test_the_example_jobs_follow_the_schema(path):
    schema, job = json.loads(STORED["job.schema.json"]), tomllib.loads(path.read_text())
    jsonschema.validate(job, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(job | {"typo": 1}, schema)


def test_a_run_follows_the_schemas(work):
    extras = dict.fromkeys(["cluster_scores", "logit", "breakdown_epsilon"], True)
    result = work.run(synthetic(), **DESIGN, **extras, box=[-math.inf, 50], region="graded")
    jsonschema.validate(result.manifest, json.loads(STORED["manifest.schema.json"]))
    assert result.manifest["job"]["model"]["box"] == ["-Infinity", 50]
    for name in ("scenarios", "cells", "coefficients", "targets", "clusters", "logit", "moments"):
        schema = json.loads(STORED[f"{name}.arrow.json"])
        fields = [
            (f["name"], f["type"]) for f in schema["leading_fields"] + schema["result_fields"]
        ]
        table = getattr(result, name).drop(synthetic().columns, strict=False)
        assert [(f.name, str(f.type)) for f in table.to_arrow().schema] == fields


def test_cluster_scores_equal_a_group_by(work):
    result = work.run(synthetic(), **DESIGN, cells="stratum", cluster_scores=True)
    w = pl.col("w")
    expected = (
        synthetic()
        .group_by("x", "g", "stratum", "psu")
        .agg(n_rows=pl.len().cast(int), weight_sum=w.sum(), outcome_sum=w.dot("y"))
    )
    assert_frame_equal(result.clusters, expected, check_row_order=False)
