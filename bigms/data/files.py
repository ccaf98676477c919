"""Finds the files that a source names."""

import glob
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Literal
from urllib.parse import unquote

from bigms.errors import InputError
from bigms.text import listing

Format = Literal["parquet", "csv"]

_CSV_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
_PARQUET_ENDINGS = (".parquet", ".parq", ".pq")
_NOTE_ENDINGS = (".crc", ".json", ".md", ".toml")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class File:
    path: str
    format: Format
    size: int
    modified_ns: int

    @property
    def hive_keys(self) -> dict[str, str | None]:
        """The key=value folders above the file, however the file was named in the job."""
        pairs = (part.partition("=") for part in PurePath(self.path).parent.parts)
        return {
            unquote(key): None if value in (_HIVE_NULL, "") else unquote(value)
            for key, equals, value in pairs
            if key and equals
        }


def find_files(key: str, patterns: Sequence[str]) -> tuple[list[File], list[str]]:
    """The data files in order, each once, and the paths skipped as being of another kind."""
    files: dict[str, File] = {}
    skipped: list[str] = []
    for pattern in patterns:
        try:
            found = {path: _identify(path) for path in _expand(key, pattern)}
        except OSError as error:
            raise InputError(f"{key}: cannot read {error.filename}: {error.strerror}.") from None
        # Writers leave zero-byte parts behind.
        usable = {path: file for path, file in found.items() if file and file.size}
        others = [path for path, file in found.items() if file is None]
        if not usable:
            detail = f" Files of other kinds: {listing(others)}." if others else ""
            raise InputError(f"{key}: found no Parquet or CSV data in {pattern}.{detail}")
        files |= usable
        skipped += [path for path in others if not path.lower().endswith(_NOTE_ENDINGS)]
    return list(files.values()), skipped


def _expand(key: str, pattern: str) -> Iterator[str]:
    if "://" in pattern:
        raise InputError(f"{key}: this version of bigms reads local files only, not URLs.")
    if os.path.exists(pattern):
        matches = [pattern]
    elif glob.has_magic(pattern):
        matches = _visible_matches(pattern)
    else:
        raise InputError(f"{key}: {pattern} does not exist.")
    for match in matches:
        yield from _walk(match) if os.path.isdir(match) else [match]


def _visible_matches(pattern: str) -> list[str]:
    parts = PurePath(pattern).parts
    fixed = next(i for i, part in enumerate(parts) if glob.has_magic(part))
    return [
        match
        for match in sorted(glob.glob(pattern, recursive=True))
        if not any(_is_hidden(p) and p not in parts for p in PurePath(match).parts[fixed:])
    ]


def _walk(folder: str) -> Iterator[str]:
    for name in sorted(os.listdir(folder)):
        path = os.path.join(folder, name)
        if _is_hidden(name):
            continue
        if not os.path.isdir(path):
            yield path
        elif not _is_bigms_output(path):
            yield from _walk(path)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _is_bigms_output(folder: str) -> bool:
    return all(os.path.exists(f"{folder}/{n}") for n in ("manifest.json", "scenarios.parquet"))


def _identify(path: str) -> File | None:
    status = os.stat(path)
    name = path.lower()
    kind: Format = "csv" if name.endswith(_CSV_ENDINGS) else "parquet"
    if status.st_size and not name.endswith(_CSV_ENDINGS + _PARQUET_ENDINGS):
        # Hive and Impala write Parquet files with no ending.
        with open(path, "rb") as stream:
            if stream.read(4) != b"PAR1":
                return None
    return File(path, kind, status.st_size, status.st_mtime_ns)
