"""Turns Python's keyword arguments and mappings into a job."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigms.errors import InputError
from bigms.job.model import Job
from bigms.text import suggest

Tree = dict[str, Any]

# Keys that two sections share go to the first, and the sources and the output have arguments.
_SECTION_OF = {
    key: section
    for section, field in reversed(Job.model_fields.items())
    for key in getattr(field.annotation, "model_fields", {})
    if key not in ("source", "path")
}


def with_keys(tree: Tree, keys: Mapping[str, Any]) -> Tree:
    """The job with these keys set. Each goes to its own section."""
    tree = dict(plain(tree))
    for key, value in keys.items():
        if key not in _SECTION_OF:
            raise InputError(f"Unknown argument {key!r}.{suggest(key, _SECTION_OF)}")
        section = tree.setdefault(_SECTION_OF[key], {})
        if key == "grid":
            section.pop("source", None)
        if value is None:
            section.pop(key, None)
        else:
            section[key] = plain(value)
    return tree


def plain(value: Any) -> Any:
    """A copy in TOML's types, which validation insists on."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
