"""Turns Python's arguments into a job, an executor, and a place to work in."""

import os
import shutil
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bigms.job.load import resolve_job
from bigms.job.schema import Job
from bigms.runtime.errors import BigmsWarning, InputError
from bigms.runtime.progress import Observer
from bigms.runtime.scratch import Scratch
from bigms.runtime.storage import store_of
from bigms.runtime.tasks import Executor, Stages, Threads
from bigms.runtime.text import printable, suggest

if TYPE_CHECKING:
    from distributed import Client

Tree = dict[str, Any]
# Keys that two sections share go to the first, and the sources and the output have arguments.
_SECTION_OF = {
    key: section
    for section, field in reversed(Job.model_fields.items())
    for key in getattr(field.annotation, "model_fields", {})
    if key not in ("source", "path")
}
PathLike = str | os.PathLike[str]
_PATIENCE = 60


def with_keys(tree: Tree, keys: Mapping[str, Any]) -> Tree:
    """Return the job with these keys set. Each goes to its own section."""
    tree = dict(plain(tree))
    for key, value in keys.items():
        if key not in _SECTION_OF:
            raise InputError(f"Unknown argument {key!r}.", suggest(key, _SECTION_OF))
        section = tree.setdefault(_SECTION_OF[key], {})
        if key == "grid":
            section.pop("source", None)
        if value is None:
            section.pop(key, None)
        else:
            section[key] = plain(value)
    return tree


def plain(value: Any) -> Any:
    """Copy a value into TOML's types, which validation insists on."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def listed(given: PathLike | Sequence[PathLike] | None) -> list[str]:
    """Make a list of distinct strings from one name or path, or from several."""
    each = [given] if isinstance(given, str | os.PathLike) else given or []
    return list(dict.fromkeys(os.fspath(item) for item in each))


def warn_of(messages: Iterable[str], depth: int = 1) -> None:
    """Issue warnings at the user's line, which is `depth` calls above the caller."""
    for message in messages:
        warnings.warn(printable(message), BigmsWarning, stacklevel=depth + 2)


def copy_files(names: list[str], source: str, target: str) -> None:
    """Copy the named files from one folder to another, on disk or S3."""
    for name in names:
        path = f"{target}/{name}"
        store_of(target).make_folder(path.rpartition("/")[0])
        with (
            store_of(source).reading(f"{source}/{name}") as old,
            store_of(target).writing(path) as new,
        ):
            shutil.copyfileobj(old, new)


def scratch_for(out: PathLike | None, client: "Client | None") -> Scratch:
    """Make a run's scratch folder: beside `out` if a cluster's workers must reach it."""
    return Scratch(os.fspath(out) if out and client else None)


def job_of(tree: Tree, out: PathLike | None, scratch: Scratch) -> Job:
    """Validate a job's keys. The output goes to `out`, the job's own path, or else scratch."""
    output = tree.setdefault("output", {})
    if isinstance(output, dict):
        output["path"] = os.fspath(out) if out else output.get("path", f"{scratch.path}/out")
    return resolve_job(tree)


def executor_of(client: "Client | None") -> Executor:
    """Choose the client's cluster or, without one, this process's threads."""
    if client is None:
        return Threads()
    from bigms.runtime.cluster import Cluster

    return Cluster(client, _PATIENCE)


def stages_of(client: "Client | None") -> Stages:
    """Run stages on the client's cluster or on threads, and show no progress."""
    return Stages(executor_of(client), Observer())
