"""Writes the manual's reference pages from the schemas."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

Schema = dict[str, Any]
_NOTICE = "<!-- Generated from schemas/ by `python -m bigms.output.schemas`. -->"
_TYPES = {"string": "text", "integer": "integer", "number": "number", "boolean": "boolean"}


def reference_pages(schemas: Mapping[str, Schema]) -> dict[str, str]:
    job, manifest = schemas["job.schema.json"], schemas["manifest.schema.json"]
    tables = [schema for name, schema in schemas.items() if name.endswith(".arrow.json")]
    pages = {
        "job-keys.md": [
            "# Job keys",
            _NOTICE,
            "[Jobs](job.md) and [Models](models.md) explain how they work together.",
            *_sections(job, job, "", skipped=()),
        ],
        "output-tables.md": [
            "# Output tables",
            _NOTICE,
            "[Output](output.md) explains the folder. Columns are in this order.",
            *(block for table in tables for block in _table(table)),
            *_sections(manifest, manifest, "manifest.json", skipped=("job",)),
        ],
    }
    return {name: "\n\n".join(blocks) + "\n" for name, blocks in pages.items()}


def _table(table: Schema) -> Iterator[str]:
    def rows(part: str) -> list[list[str]]:
        return [
            [f"`{f['name']}`", f["type"].removeprefix("large_"), f["description"]]
            for f in table[part]
        ]

    own = [[table["user_fields"], "", ""]] if table["user_fields"] else []
    yield from (f"## {table['table']}", f"One row per {table['one_row_per']}.")
    yield _markdown(
        ["Column", "Type", "Meaning"], [*rows("leading_fields"), *own, *rows("result_fields")]
    )


def _sections(root: Schema, node: Schema, path: str, skipped: tuple[str, ...]) -> Iterator[str]:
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


def _inner_table(root: Schema, node: Any) -> Schema | None:
    if isinstance(node, dict) and "$ref" in node:
        return dict(root["$defs"][node["$ref"].rpartition("/")[2]])
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return next(filter(None, (_inner_table(root, child) for child in children)), None)


def _kind(node: Schema) -> str:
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
