"""Finds the current files of a Delta Lake table, and refuses other table formats.

Such a folder keeps the files of earlier versions too, so reading them all would repeat rows.
"""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa

from bigms.runtime.errors import InputError
from bigms.runtime.storage import is_remote, store_of
from bigms.runtime.text import first_line, listing

_LOG = "_delta_log"
# Each format's own folder, within the table's.
MARKS = (_LOG, ".hoodie", "metadata")
_READ_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
_EXPORT = "Export its current rows to Parquet files in another folder."


@dataclass(frozen=True)
class Member:
    """What a table's log says about one of its files."""

    root: str
    schema: tuple[tuple[str, pl.DataType], ...]
    partition: tuple[tuple[str, Any], ...]


def is_delta_table(folder: str, names: set[str]) -> bool:
    """Whether a folder's names show a Delta table. A table of another format is refused."""
    if _LOG in names:
        return True
    if ".hoodie" in names:
        raise InputError(f"{folder} is an Apache Hudi table, which bigms does not read.", _EXPORT)
    if "metadata" in names:
        entries = store_of(folder).children(f"{folder}/metadata")
        if any(entry.name.endswith((".metadata.json", ".metadata.json.gz")) for entry in entries):
            raise InputError(
                f"{folder} is an Apache Iceberg table, which bigms does not read.", _EXPORT
            )
    return False


def current_files(root: str) -> dict[str, Member]:
    """Find the files of the table's latest version, by path."""
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f"{root} is a Delta Lake table, which needs the deltalake package.",
            "Run: pip install deltalake",
        ) from None
    with _log_on_disk(root) as folder:
        try:
            table = deltalake.DeltaTable(folder)
            _refuse_features(root, table)
            columns = pa.schema(table.schema().to_arrow())
            actions = pa.table(table.get_add_actions(flatten=False))
        except (deltalake.exceptions.DeltaError, OSError) as error:
            raise InputError(
                f"Cannot read the Delta Lake table {root}: {first_line(error)}.", _EXPORT
            ) from None
    schema = tuple(pl.DataFrame(columns.empty_table()).schema.items())
    wanted = {"path", "deletion_vector", "partition"}.intersection(actions.column_names)
    files = {}
    for action in actions.select(list(wanted)).to_pylist():
        if action.get("deletion_vector"):
            raise InputError(
                f"{root} marks deleted rows with deletion vectors, which bigms does not read.",
                "Run REORG TABLE … APPLY (PURGE) on it, or export its current rows to Parquet.",
            )
        if re.match(r"/|\w+:/", action["path"]):
            raise InputError(f"{root} keeps files elsewhere, as a shallow clone does.", _EXPORT)
        partition = tuple((action.get("partition") or {}).items())
        files[f"{root}/{unquote(action['path'])}"] = Member(root, schema, partition)
    return dict(sorted(files.items()))


def _refuse_features(root: str, table: Any) -> None:
    if table.metadata().configuration.get("delta.columnMapping.mode", "none").lower() != "none":
        raise InputError(f"{root} uses column mapping, which bigms does not read.", _EXPORT)
    if unknown := sorted(set(table.protocol().reader_features or ()) - _READ_FEATURES):
        raise InputError(f"{root} uses {listing(unknown)}, which bigms does not read.", _EXPORT)


@contextmanager
def _log_on_disk(root: str) -> Iterator[str]:
    """Give a local folder with the table's log, so that the library needs no S3 client.

    It also takes a path for a URL, in which %20 is a space.
    """
    if not is_remote(root) and not re.search("[%#?]", root):
        yield root
        return
    store, log = store_of(root), f"{root}/{_LOG}"
    names = store.files_under(log)
    # A checkpoint in one file stands for all the commits before it.
    latest = max((n[:20] for n in names if n[20:] == ".checkpoint.parquet"), default="")
    with tempfile.TemporaryDirectory(prefix="bigms-") as folder:
        for name in names:
            if name.startswith("_sidecars/") or (name[:20].isdigit() and name >= latest):
                copy = os.path.join(folder, _LOG, name)
                os.makedirs(os.path.dirname(copy), exist_ok=True)
                with open(copy, "wb") as stream:
                    stream.write(store.read(f"{log}/{name}"))
        yield folder
