"""Generates schemas/ and the pages of job keys and output tables, for generate.py."""

import ast
import inspect
import itertools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl
from pydantic.json_schema import GenerateJsonSchema

from bigms.job.schema import Job
from bigms.results.manifest import Manifest
from bigms.results.tables import LAYOUTS, ON_REQUEST, Columns, Layout

JsonSchema = dict[str, Any]
_NOTICE = "<!-- Generated from schemas/ by `python -m docs.generate`. -->"
_TYPES = {"string": "text", "integer": "integer", "number": "number", "boolean": "boolean"}
_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


class _Described(GenerateJsonSchema):
    """Describes fields by their docstrings. Pydantic would read those at every start of bigms."""

    def model_schema(self, schema: Any) -> JsonSchema:
        found = super().model_schema(schema)
        (definition,) = ast.parse(inspect.getsource(schema["cls"])).body
        for field, text in itertools.pairwise(definition.body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                description = inspect.cleandoc(text.value.value)
                found["properties"][field.target.id]["description"] = description
        return found


def reference_pages(schemas: Mapping[str, JsonSchema]) -> dict[str, str]:
    job, manifest = schemas["job.schema.json"], schemas["manifest.schema.json"]
    tables = [schema for name, schema in schemas.items() if name.endswith(".arrow.json")]
    pages = {
        "job-keys.md": [
            "# Job keys",
            _NOTICE,
            "[Your survey](data.md) and [your question](models.md) explain them.",
            *_sections(job, job, "", skipped=()),
        ],
        "output-tables.md": [
            "# Output tables",
            _NOTICE,
            "[Use the results](results.md) explains the folder. Columns are in this order.",
            *(block for table in tables for block in _table_page(table)),
            *_sections(manifest, manifest, "manifest.json", skipped=("job",)),
        ],
    }
    return {name: "\n\n".join(blocks) + "\n" for name, blocks in pages.items()}


def _table_page(table: JsonSchema) -> Iterator[str]:
    def rows(part: str) -> list[list[str]]:
        return [
            [f"`{f['name']}`", f["type"].replace("large_", ""), f["description"]]
            for f in table[part]
        ]

    of_user = [[table["user_fields"], "", ""]] if table["user_fields"] else []
    yield from (f"## {table['table']}", f"One row per {table['one_row_per']}.")
    yield _markdown(
        ["Column", "Type", "Meaning"], [*rows("leading_fields"), *of_user, *rows("result_fields")]
    )


def _sections(
    root: JsonSchema, node: JsonSchema, path: str, skipped: tuple[str, ...]
) -> Iterator[str]:
    rows, nested = [], []
    for key, field in node["properties"].items():
        inner = None if key in skipped else _inner_table(root, field)
        if inner:
            suffix = ".NAME" if "additionalProperties" in json.dumps(field) else ""
            nested.append((inner, f"{path}.{key}{suffix}".replace("json.", "json: ").lstrip(".")))
        default = field.get("default")
        shown = "" if default in (None, [], {}) or inner else f"`{_toml(default)}`"
        required = "required" if key in node.get("required", ()) and not skipped else shown
        meaning = field.get("description") or (inner or {}).get("description", "")
        rows.append([f"`{key}`", _kind(field), *([] if skipped else [required]), meaning])
    if path:
        yield from (f"## {path}", node.get("description", ""))
        yield _markdown(["Key", "Value", *([] if skipped else ["Default"]), "Meaning"], rows)
    for inner, name in nested:
        yield from _sections(root, inner, name, skipped)


def _inner_table(root: JsonSchema, node: Any) -> JsonSchema | None:
    if isinstance(node, dict) and "$ref" in node:
        return dict(root["$defs"][node["$ref"].rpartition("/")[2]])
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return next(filter(None, (_inner_table(root, child) for child in children)), None)


def _kind(node: JsonSchema) -> str:
    if "anyOf" in node:
        kinds = list(dict.fromkeys(_kind(o) for o in node["anyOf"] if o.get("type") != "null"))
        if len(kinds) == 2 and kinds[1] == f"list of {kinds[0]}":
            return f"{kinds[0]}; one or a list"
        return " or ".join(kinds)
    if "enum" in node or "const" in node:
        return ", ".join(f"`{_toml(value)}`" for value in node.get("enum") or [node["const"]])
    if node.get("type") == "array":
        return f"list of {_kind(node['items'])}"
    return _TYPES.get(node.get("type", ""), "table")


def _toml(value: Any) -> str:
    return json.dumps(value[0] if isinstance(value, list) and len(value) == 1 else value)


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = (" | ".join(cell.replace("|", "\\|") for cell in row) for row in (header, *rows))
    first, *rest = (f"| {line} |" for line in lines)
    return "\n".join([first, "|" + "---|" * len(header), *rest])


def generate() -> dict[str, str]:
    """The text of each file, by its path in the checkout."""
    manifest = Manifest.model_json_schema(mode="serialization", schema_generator=_Described)
    for section in ("Model", "SurveyColumns"):
        _allow_infinite_bounds(manifest["$defs"][section])
    documents = {
        "job.schema.json": _DIALECT | Job.model_json_schema(schema_generator=_Described),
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
