"""Reads a job file, applies --set, resolves its paths, and explains what is wrong with it."""

import glob
import io
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, get_args
from urllib.parse import unquote

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from bigms.job.schema import Data, Job, Quantiles, Section, Steps
from bigms.runtime.errors import InputError
from bigms.runtime.store import with_slashes
from bigms.runtime.text import suggest

# What a starter job has wherever the user must choose.
UNFILLED = "FILL IN"
_PATH_KEYS = (
    ("data", "source"),
    ("targets", "source"),
    ("output", "path"),
    ("output", "checkpoint"),
)
_TOML_HINTS = {
    "[\u2018\u2019\u201c-\u201e]": "Use straight quotes.",
    "[\u00a0\u200b\u202f\u3000\ufeff]": "It has an invisible character or an unusual space.",
    "[\u2013\u2212]": "Write a minus sign as -.",
    r'"[^"]*\\': "In a path, write / in place of a backslash.",
    r"=\s*-?\d+,\d": "Write decimals with a point, and a list in [brackets].",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*[^\W\d]": "Put text in quotes.",
}
# Under these keys, each entry is either a list or a table of this kind.
_LIST_OR_TABLE = {("targets", "grid"): Steps, ("model", "bins"): Quantiles}


def load_job(
    path: Path,
    overrides: Sequence[str] = (),
    out: str | None = None,
    checkpoint: str | bool | None = None,
) -> Job:
    """Return the validated job, with absolute paths and its output folder filled in."""
    tree = read_tree(path)
    _apply(tree, overrides)
    output = tree.setdefault("output", {})
    if isinstance(output, dict):
        output |= {k: v for k, v in (("path", out), ("checkpoint", checkpoint)) if v is not None}
        output.setdefault("path", f"out/{path.stem}")
    return resolve_job(tree, str(path))


def rates_job(
    tree: dict[str, Any], by: Sequence[str], overrides: Sequence[str] = (), name: str = "The job"
) -> Job:
    """Make a job of only [data], τ and α, with these columns as its cells."""
    _apply(tree, overrides)
    given = tree.get("inference", {})
    if isinstance(given, dict):
        given = {key: value for key, value in given.items() if key in ("tau", "alpha")}
    kept = {key: value for key, value in tree.items() if key not in {*Job.model_fields} - {"data"}}
    return resolve_job(kept | {"model": {"index": "1", "cells": [*by]}, "inference": given}, name)


def read_tree(path: Path) -> dict[str, Any]:
    """Read a job file's keys without validating them. Paths start at the file's folder."""
    tree = _read_toml(path)
    _resolve_paths(tree, os.path.abspath(path.parent))
    if isinstance(output := tree.setdefault("output", {}), dict):
        output.setdefault("path", f"out/{path.stem}")
    return tree


def resolve_job(tree: dict[str, Any], name: str = "The job") -> Job:
    """Validate a job's keys. Paths that are still relative start at the working folder."""
    _resolve_paths(tree, os.getcwd())
    if unfilled := list(dict.fromkeys(key for key, text in _texts(tree) if text == UNFILLED)):
        raise InputError(
            f'{name} still says "{UNFILLED}" for {", ".join(unfilled)}.',
            "The comment above each key lists the choices.",
        )
    return validate_job(tree)


def load_source(source: str, overrides: Sequence[str] = ()) -> Data:
    """Return the [data] of a source named on the command line, with its CSV options."""
    tree: dict[str, Any] = {"data": {"source": source, "outcome": "1"}, "model": {"index": "1"}}
    _apply(tree, overrides, within="data.csv")
    _resolve_paths(tree, os.getcwd())
    return validate_job(tree).data


def data_of(job: Job, source: str, overrides: Sequence[str]) -> Data:
    """A job's [data] for other rows, with keys of it changed from the command line."""
    tree = job.model_dump(include={"data", "model"}, exclude_none=True)
    tree["data"]["source"] = source
    _apply(tree, overrides, within="data")
    # An empty value takes a key away, as for rows with no weights.
    tree["data"] = {key: value for key, value in tree["data"].items() if value != ""}
    return resolve_job(tree).data


def _texts(node: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Every text value, with its key."""
    if isinstance(node, dict):
        for name, value in node.items():
            yield from _texts(value, f"{key}.{name}" if key else name)
    elif isinstance(node, list):
        for value in node:
            yield from _texts(value, key)
    elif isinstance(node, str):
        yield key, node


def validate_job(tree: dict[str, Any]) -> Job:
    try:
        return Job.model_validate(tree)
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    try:
        # This knows the byte-order marks that Windows editors write, for any text.
        text = io.TextIOWrapper(io.BytesIO(raw), json.detect_encoding(raw)).read()
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: the text is not UTF-8.", "Save it as UTF-8."
        ) from None
    try:
        tree = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_toml_hint(text, error)}") from None
    for key, value in _texts(tree):
        is_path = tuple(key.split(".")) in (*_PATH_KEYS, ("data", "join", "source"))
        # It looks like the data's value and equals none. An escape shows that it is meant.
        if not (is_path or unicodedata.is_normalized("NFC", value)) and value in text:
            raise InputError(
                f"{key}: {value!a} has an accent that is a character of its own, and would not "
                "match the usual spelling.",
                "Type it again or, if the data is so, use the \\u escape.",
            )
    return tree


def _toml_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    """The line at fault, and the habit of word processors or Windows that may be behind it."""
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
    hints = (hint for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line))
    # A URL may hold a secret.
    shown = "" if "://" in line else f" The line is {line.strip()[:80]!r}."
    return f"{shown} {next(hints, '')}".rstrip()


def _apply(tree: dict[str, Any], overrides: Sequence[str], within: str = "") -> None:
    """Set the key of each --set. With `within`, only the keys of that table may be set."""
    table_path = within.split(".") if within else []
    for override in overrides:
        path, table = _key_path(override), tree
        if path[: len(table_path)] != table_path:
            raise InputError(f"--set {override}: only the keys of {within} apply here.")
        text = override.partition("=")[2].strip()
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        for key in path[:-1]:
            table = table.setdefault(key, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {override}: {key} holds a value, so it has no keys.")
        table[path[-1]] = value


def _key_path(override: str) -> list[str]:
    key, equals, _ = override.partition("=")
    try:
        node: Any = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        node = None
    if not equals or not node:
        raise InputError(f"--set {override}: write KEY=VALUE, as in --set inference.tau=0.2.")
    path = []
    while isinstance(node, dict):
        name, node = node.popitem()
        path.append(name)
    return path


def _resolve_paths(tree: dict[str, Any], base: str) -> None:
    for name, key in _PATH_KEYS:
        section = tree.get(name)
        if isinstance(section, dict) and key in section:
            section[key] = _resolve(f"{name}.{key}", section[key], base)
    joins = data.get("join") if isinstance(data := tree.get("data"), dict) else None
    for join in joins if isinstance(joins, list) else ():
        if isinstance(join, dict) and "source" in join:
            join["source"] = _resolve("data.join.source", join["source"], base)


def _resolve(key: str, value: Any, base: str) -> Any:
    if isinstance(value, list):
        return [_resolve(key, item, base) for item in value]
    if not isinstance(value, str) or not value:
        return value
    if "://" in value:
        return _checked_url(key, value)
    may_be_glob = key.endswith(".source")
    value = os.path.expanduser(value)
    if may_be_glob and glob.has_magic(value) and not os.path.exists(os.path.join(base, value)):
        # Brackets in the folder's own name are no pattern.
        base = glob.escape(base)
    return with_slashes(os.path.normpath(os.path.join(base, value)))


def _checked_url(key: str, url: str) -> str:
    """Accept an s3:// or file:// URL. No message repeats it, since it may hold a secret."""
    scheme, _, rest = url.partition("://")
    if scheme == "file":
        path = unquote(rest.removeprefix("localhost"))
        # On Windows, a slash comes before a drive, and a server's name has lost its two.
        forms = [path[1:]] if path.startswith("/") else [path, f"//{path}"]
        path = next((form for form in forms if os.path.splitdrive(form)[0]), path)
        return with_slashes(os.path.abspath(path))
    if scheme != "s3":
        raise InputError(f"{key}: bigms takes s3:// and file:// URLs, but not {scheme[:10]}://.")
    if not re.fullmatch(r"[\w.-]+(/.*)?", rest) or re.search(r"\?[\w-]+=", rest):
        raise InputError(
            f"{key}: write s3://bucket/path, with no credentials or options.",
            "Those come from the environment, such as AWS_ACCESS_KEY_ID.",
        )
    return url.rstrip("/")


def _explain(error: ValidationError) -> str:
    messages: dict[str, str] = {}
    # A misspelt key also makes the right one missing; the misspelling is the cause.
    for problem in sorted(error.errors(), key=lambda p: p["type"] != "extra_forbidden"):
        if _is_other_branch(problem):
            continue
        path = _keys_in_location(problem["loc"])
        messages.setdefault(".".join(path), _describe(path, problem))
    return "\n".join(messages.values())


def _is_other_branch(problem: ErrorDetails) -> bool:
    """Whether a complaint is about a list where a table was given, or the reverse."""
    location = problem["loc"]
    if location[:2] not in _LIST_OR_TABLE or len(location) < 4:
        return False
    if str(location[3]).startswith("literal"):
        return True
    if _is_table(location[3]):
        return problem["type"] == "model_type"
    return isinstance(problem["input"], dict) and location[4:5] in ((), (0,))


def _is_table(member: str | int) -> bool:
    return any(table.__name__ in str(member) for table in _LIST_OR_TABLE.values())


def _keys_in_location(location: Sequence[str | int]) -> list[str]:
    """The keys in an error's location, without list positions and the names of union members."""
    names = [part for part in location if isinstance(part, str)]
    if tuple(names[:2]) in _LIST_OR_TABLE:
        return names[:3] + (names[4:5] if any(map(_is_table, names[3:4])) else [])
    return names[: 2 if names[:2] == ["data", "outcome"] else 3]


def _describe(path: list[str], problem: ErrorDetails) -> str:
    key = ".".join(path)
    if problem["type"] == "extra_forbidden":
        return f"Unknown key {key}.{_nearest_key(path)}"
    if problem["type"] == "missing":
        return f"The job needs {key if len(path) > 1 else f'a [{key}] table'}."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] in ("model_type", "dict_type"):
        reason = "it should be a table, as in { name = value }"
    return f"{key} cannot be {problem['input']!r}: {reason[0].lower()}{reason[1:]}."


def _nearest_key(path: list[str]) -> str:
    *parents, name = path
    for section, field in Job.model_fields.items():
        if name in _keys(field.annotation):
            return f" Did you mean {section}.{name}?"
    owner: object = next((t for k, t in _LIST_OR_TABLE.items() if list(k) == parents[:2]), Job)
    for parent in parents if owner is Job else []:
        owner = _keys(owner)[parent]
    return suggest(name, _keys(owner))


def _keys(annotation: object) -> dict[str, object]:
    for section in (annotation, *get_args(annotation)):
        if isinstance(section, type) and issubclass(section, Section):
            return {name: field.annotation for name, field in section.model_fields.items()}
    return {}
