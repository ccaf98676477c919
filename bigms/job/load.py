"""Reads a job file, applies --set, and resolves its paths."""

import codecs
import glob
import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pydantic import ValidationError

from bigms.errors import InputError
from bigms.job.messages import explain
from bigms.job.model import Job

_PATH_KEYS = (
    ("data", "source"),
    ("targets", "source"),
    ("output", "path"),
    ("output", "checkpoint"),
)


def load_job(
    path: Path,
    overrides: Sequence[str] = (),
    out: str | None = None,
    checkpoint: str | bool | None = None,
) -> Job:
    """The validated job, with absolute paths and its output folder filled in."""
    tree = _read_toml(path)
    _resolve_paths(tree, os.path.abspath(path.parent))
    for override in overrides:
        _apply(tree, override)
    output = tree.setdefault("output", {})
    if isinstance(output, dict):
        output["path"] = out if out is not None else output.get("path", f"out/{path.stem}")
        if checkpoint is not None:
            output["checkpoint"] = checkpoint
    # Whatever is still relative came from the command line.
    _resolve_paths(tree, os.getcwd())
    return validate_job(tree)


def validate_job(tree: dict[str, Any]) -> Job:
    try:
        return Job.model_validate(tree)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _apply(tree: dict[str, Any], override: str) -> None:
    *parents, last = _key_path(override)
    text = override.partition("=")[2].strip()
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    for key in parents:
        tree = tree.setdefault(key, {})
        if not isinstance(tree, dict):
            raise InputError(f"--set {override}: {key} holds a value, so it has no keys.")
    tree[last] = value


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
    return os.path.normpath(os.path.join(base, value))


def _checked_url(key: str, url: str) -> str:
    """No message repeats the URL, which may hold a secret."""
    scheme, _, rest = url.partition("://")
    if scheme == "file":
        return os.path.abspath(unquote(rest.removeprefix("localhost")))
    if scheme != "s3":
        raise InputError(f"{key}: bigms takes s3:// and file:// URLs, but not {scheme[:10]}://.")
    if not re.fullmatch(r"[\w.-]+(/.*)?", rest) or re.search(r"\?[\w-]+=", rest):
        raise InputError(
            f"{key}: write s3://bucket/path, with no credentials or options. "
            "Those come from the environment, such as AWS_ACCESS_KEY_ID."
        )
    return url.rstrip("/")
