"""Generates schemas/ and the reference pages. In the checkout: python -m bigms.output.schemas"""

import json
from pathlib import Path
from typing import Any

import polars as pl

from bigms.job.model import Job
from bigms.output.manifest import Manifest
from bigms.output.reference import reference_pages
from bigms.output.tables import LAYOUTS, ON_REQUEST, Columns, Layout

_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


def generate() -> dict[str, str]:
    """The text of each file, by its path in the checkout."""
    manifest = Manifest.model_json_schema(mode="serialization")
    for section in ("Model", "SurveyColumns"):
        _allow_infinite_bounds(manifest["$defs"][section])
    documents = {
        "job.schema.json": _DIALECT | Job.model_json_schema(),
        "manifest.schema.json": _DIALECT | manifest,
        **{f"{layout.name}.arrow.json": _table(layout) for layout in LAYOUTS},
    }
    schemas = {f"schemas/{n}": json.dumps(d, indent=2) + "\n" for n, d in documents.items()}
    return schemas | {f"docs/{name}": text for name, text in reference_pages(documents).items()}


def _allow_infinite_bounds(node: Any) -> None:
    if node == {"type": "number"}:
        node.clear()
        node["anyOf"] = [{"type": "number"}, {"enum": ["Infinity", "-Infinity"]}]
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            _allow_infinite_bounds(child)


def _table(layout: Layout) -> dict[str, Any]:
    return {
        "table": layout.file,
        "one_row_per": layout.row,
        "leading_fields": _fields(layout.leading),
        "user_fields": layout.user_columns,
        "result_fields": _fields(layout.results),
    }


def _fields(columns: Columns) -> list[dict[str, Any]]:
    empty = pl.DataFrame(schema={name: kind for name, (kind, _) in columns.items()})
    return [
        {"name": field.name, "type": str(field.type), "description": columns[field.name][1]}
        | ({"on_request": True} if field.name in ON_REQUEST else {})
        for field in empty.to_arrow().schema
    ]


if __name__ == "__main__":
    for name, text in generate().items():
        Path(name).write_text(text, encoding="utf-8")
