"""Finds the files that a source names."""

import errno
import glob
import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import PurePath
from typing import Any, cast
from urllib.parse import unquote

from bigms.runtime.errors import BigmsError, InputError
from bigms.runtime.storage import is_remote, stat_all, store_of
from bigms.runtime.store import Entry, Store
from bigms.runtime.text import listing
from bigms.sources import lakehouse
from bigms.sources.signatures import Format, format_of, head_of, refuse_other_format

STATISTICAL: tuple[Format, ...] = ("stata", "spss", "sas", "xport", "r")
_ENDINGS: dict[Format, tuple[str, ...]] = {
    "parquet": (".parquet", ".parq", ".pq"),
    "csv": (".csv", ".tsv", ".csv.gz", ".tsv.gz"),
    "arrow": (".arrow", ".arrows", ".feather", ".ipc"),
    "stata": (".dta",),
    "spss": (".sav", ".zsav"),
    "sas": (".sas7bdat",),
    "xport": (".xpt",),
    "r": (".rds", ".rda", ".rdata"),
}
# In a folder, these are more often notes than data.
_TEXT_ENDINGS = (".txt", ".tab", ".txt.gz", ".tab.gz")
_NOTE_ENDINGS = (".crc", ".json", ".md", ".toml", ".sas7bcat")
# Those of the data file beside an IPUMS codebook. The first that is there is read.
_EXTRACT_ENDINGS = (".dat", ".dat.gz", ".csv", ".csv.gz")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# Ends the name of a temporary folder that holds a data frame's rows.
FRAME_FOLDER = ".bigms-frame"


@dataclass(frozen=True)
class File:
    """One version of a data file."""

    path: str
    format: Format
    size: int
    modified_ns: int
    version: str
    member: lakehouse.Member | None = None
    """Set for a file of a Delta Lake table."""
    codebook: str | None = None
    """For an IPUMS extract, the path of its .xml file."""

    @property
    def is_csv(self) -> bool:
        """Whether its name ends as delimited text does."""
        return self.path.lower().endswith(_ENDINGS["csv"])

    @property
    def name(self) -> str:
        """What messages call it: its path, unless it stands in for a data frame."""
        if FRAME_FOLDER not in self.path:
            return self.path
        folder = PurePath(self.path).parent
        return f"the {folder.stem} frame" if folder.suffix == FRAME_FOLDER else self.path

    @property
    def hive_keys(self) -> dict[str, str | None]:
        """The key=value folders above the file, however the file was named in the job."""
        if "=" not in self.path:
            return {}
        # Within a table, its log gives the partitions.
        folder = PurePath(self.member.root) if self.member else PurePath(self.path).parent
        pairs = (part.partition("=") for part in folder.parts)
        return {
            unquote(key): None if value in (_HIVE_NULL, "") else unquote(value)
            for key, equals, value in pairs
            if key and equals
        }

    @property
    def stem(self) -> str:
        """The path without its ending."""
        return os.path.splitext(re.sub(r"(?i)\.gz *$", "", self.path))[0]

    def require_visible(self) -> None:
        """Fail unless this process finds the file that the run was planned on."""
        found = store_of(self.path).size_and_time(self.path)
        if found is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), self.path)
        if found != (self.size, self.modified_ns):
            raise _changed(self.path)


def require_unchanged(files: Iterable[File]) -> None:
    """Fail at the first file that is no longer the one that the run was planned on."""
    distinct = dict.fromkeys(files)
    for file, found in zip(distinct, stat_all(file.path for file in distinct), strict=True):
        if found is None or not file.version.startswith(found.version):
            raise _changed(file.path)


def _changed(path: str) -> BigmsError:
    return BigmsError(
        f"{path} changed during the run, or differs between machines.",
        "Run again once it is settled.",
    )


def find_files(key: str, patterns: Sequence[str]) -> tuple[list[File], list[str]]:
    """List the data files in order, each once, and the paths skipped as being of another kind."""
    files: dict[str, File] = {}
    skipped: list[str] = []
    for pattern in patterns:
        try:
            found = _files_of(key, pattern)
        except OSError as error:
            raise InputError(f"{key}: cannot read {error.filename}: {error.strerror}.") from None
        usable = {path: file for path, file in found.items() if file and file.size}
        others = [path for path, file in found.items() if file is None]
        if not usable:
            if len(others) == 1:
                refuse_other_format(others[0], head_of(others[0]))
            detail = f" Files of other kinds: {listing(others)}." if others else ""
            endings = ", ".join(endings[0] for endings in _ENDINGS.values())
            raise InputError(
                f"{key}: found no data in {pattern}.{detail} bigms reads {endings} files, "
                "and IPUMS extracts, unless they are empty."
            )
        # An extract's CSV file may be named once more, without its codebook.
        files |= usable | {path: file for path, file in files.items() if file.codebook}
        skipped += [path for path in others if not path.lower().endswith(_NOTE_ENDINGS)]
    skipped = [path for path in skipped if path not in files]
    for path in (path for path in skipped if format_of(head_of(path))):
        raise InputError(
            f"{key}: {path} holds data, but its ending is unusual, so it may be a copy.",
            "To read it, name it too. Otherwise move it, or use a pattern that leaves it out.",
        )
    return list(files.values()), skipped


def refuse_copies(key: str, files: Mapping[File, int], each: Callable[..., Iterable[Any]]) -> None:
    """Refuse two files with the same bytes, unless their folders make their rows differ.

    Each file comes with a checksum of its start, or with 0 if that was not read.
    """
    alike = defaultdict(list)
    for file in (file for file in files if not file.member):
        alike[file.size, files[file], *file.hive_keys.items()].append(file)
    groups = list(alike.values())
    # Files of one size mostly differ near their start.
    for most_bytes in (1 << 13, 1 << 20, None):
        suspects = [(number, file) for number, g in enumerate(groups) if g[1:] for file in g]
        digests = each(partial(_digest, most_bytes), [file.path for _, file in suspects])
        alike = defaultdict(list)
        for (number, file), digest in zip(suspects, digests, strict=True):
            alike[number, digest].append(file)
        groups = list(alike.values())
    for first, second, *_ in (group for group in groups if group[1:]):
        raise InputError(
            f"{key}: {first.name} and {second.name} are the same file, so each of its rows would "
            "count twice.",
            "Remove one, or name only the files that you mean.",
        )


def _digest(most_bytes: int | None, path: str) -> bytes:
    with store_of(path).reading(path) as stream:
        if most_bytes:
            return hashlib.sha256(stream.read(most_bytes)).digest()
        return hashlib.file_digest(cast(Any, stream), "sha256").digest()


def _files_of(key: str, pattern: str) -> dict[str, File | None]:
    """The files that a pattern finds, by path. Those of other kinds are None."""
    found: dict[str, File | None] = {}
    unknown = []
    for match in _expand(key, pattern):
        found[match.path] = match if isinstance(match, File) else _identify(match, pattern)
        if isinstance(match, Entry) and not found[match.path]:
            unknown.append(match)
    for entry in unknown:
        if entry.path in found and (extract := _extract_of(entry.path)):
            for ending in (".xml", *_EXTRACT_ENDINGS):
                found.pop(extract.stem + ending, None)
                found.pop(extract.stem + ending.upper(), None)
            found[extract.path] = extract
    if not any(file and file.size for file in found.values()):
        # Beside other data, a file with an unusual ending may be a copy, so it must be named.
        found |= {entry.path: _file(entry, format_of(head_of(entry.path))) for entry in unknown}
    return found


def _extract_of(path: str) -> File | None:
    """The IPUMS extract whose codebook or fixed-width file this is, if it is one."""
    store, stem = store_of(path), re.sub(r"(?i)\.(xml|dat|dat\.gz)$", "", path)
    codebook = _beside(store, stem, [".xml"]) if stem != path else None
    if not (codebook and re.search(rb"(?i)<codeBook[^>]*ipums|ipums-ddi", head_of(codebook.path))):
        if path != stem and re.fullmatch(
            r"(usa|cps|ipumsi|nhis|meps|atus|idhs)_\d{5}", os.path.basename(stem)
        ):
            raise InputError(
                f"{path} is named like an IPUMS extract, but it has no codebook {stem}.xml.",
                "Save the extract's DDI link from the IPUMS download page under that name.",
            )
        return None
    data = _beside(store, stem, _EXTRACT_ENDINGS)
    if not (data and data.size):
        raise InputError(
            f"{codebook.path} is an IPUMS codebook, but its data file is absent or empty.",
            f"Put it beside the codebook, as {stem}.dat.gz or {stem}.csv.gz.",
        )
    # The codebook says what the bytes mean, so it is part of what the file holds.
    version = f"{data.version}/{hashlib.sha256(store.read(codebook.path)).hexdigest()[:16]}"
    return File(data.path, "ipums", data.size, data.modified_ns, version, codebook=codebook.path)


def _beside(store: Store, stem: str, endings: Sequence[str]) -> Entry | None:
    paths = (stem + spelling for ending in endings for spelling in (ending, ending.upper()))
    return next(filter(None, map(store.stat, paths)), None)


def _expand(key: str, pattern: str) -> Iterator[Entry | File]:
    store = store_of(pattern)
    # Some agencies ship a name that ends in a space.
    if entry := store.stat(pattern) or store.stat(f"{pattern} "):
        if not entry.is_folder:
            yield entry
            return
        matches = [entry]
    elif glob.has_magic(pattern):
        paths = _visible(_glob(store, pattern), pattern)
        matches = [store.stat(path) or Entry(path, False, size=-1) for path in paths]
    else:
        raise InputError(f"{key}: {pattern} does not exist.")
    table_files = cache(partial(_table_files, store))

    @cache
    def table_at(folder: str) -> str | None:
        if _is_table(store, folder):
            return folder
        return table_at(os.path.dirname(folder)) if _may_be_in_table(folder, pattern) else None

    @cache
    def behind_links(folder: str) -> tuple[str | None, str]:
        """The table that a folder on disk is in, and its path there. A link may lead into one."""
        root, real = table_at(folder), os.path.realpath(folder)
        return (root, folder) if root else (table_at(real), real)

    def files_at(match: Entry) -> Iterator[Entry | File]:
        path = match.path
        folder, name = os.path.split(path)
        if is_remote(path):
            root = table_at(folder) if _may_be_in_table(path, pattern) else None
        else:
            root, folder = behind_links(path if match.is_folder else folder)
            path = folder if match.is_folder else os.path.join(folder, name)
        if root and match.is_folder:
            inside = PurePath(path)
            yield from (f for p, f in table_files(root).items() if inside in PurePath(p).parents)
        elif root and path.lower().endswith(_ENDINGS["parquet"]):
            yield from filter(None, [table_files(root).get(path)])
        elif match.is_folder:
            yield from _walk(store, match.path, store.children(match.path), files_at)
        else:
            yield match

    for match in matches:
        yield from files_at(match)


def _glob(store: Store, pattern: str) -> list[str]:
    """Match a pattern, whatever the letter case of its ending and any spaces after that."""
    stem, ending = os.path.splitext(pattern)
    if not ending[1:].isalnum():
        return store.glob(pattern)
    any_case = "".join(f"[{letter.lower()}{letter.upper()}]" for letter in ending[1:])
    found = store.glob(f"{stem}.{any_case}*")
    return [path for path in found if path.rstrip(" ").lower().endswith(ending.lower())]


def _may_be_in_table(path: str, pattern: str) -> bool:
    """Whether the folder above a path is worth a look for a table's log."""
    folder, name = os.path.split(path)
    if folder in (path, "s3:", ""):
        return False
    # On S3 each look costs requests, so only a table's own kinds of folder lead further up.
    is_named = is_remote(path) and len(path) <= len(re.split(r"[*?\[]", pattern)[0])
    return not is_named or "=" in name or name == "data"


def _is_table(store: Store, folder: str) -> bool:
    try:
        names = {name for name in lakehouse.MARKS if store.stat(f"{folder}/{name}")}
        return lakehouse.is_delta_table(folder, names)
    except (PermissionError, BigmsError) as error:
        # A user may be barred from the folders above the data.
        if any(isinstance(cause, PermissionError) for cause in (error, error.__context__)):
            return False
        raise


def _table_files(store: Store, root: str) -> dict[str, File]:
    files = {}
    for path, member in lakehouse.current_files(root).items():
        if (entry := store.stat(path)) is None or not entry.size:
            raise InputError(
                f"The Delta Lake table {root} lists {path}, which is absent or empty.",
                "Copy the whole table again.",
            )
        # The log gives the partition's values, so they are part of what the file holds.
        version = entry.version + "".join(f"/{name}={v!r}" for name, v in member.partition)
        files[path] = File(path, "parquet", entry.size, entry.modified_ns, version, member)
    return files


def _visible(matches: list[str], pattern: str) -> list[str]:
    parts = PurePath(pattern).parts
    fixed = next(i for i, part in enumerate(parts) if glob.has_magic(part))
    return [
        match
        for match in matches
        if not re.search(r"(^|[/\\])[._]", match)
        or not any(_is_hidden(p) and p not in parts for p in PurePath(match).parts[fixed:])
    ]


def _walk(
    store: Store,
    folder: str,
    entries: list[Entry],
    follow: Callable[[Entry], Iterator[Entry | File]],
) -> Iterator[Entry | File]:
    if lakehouse.is_delta_table(folder, {entry.name for entry in entries}):
        yield from _table_files(store, folder).values()
        return
    for entry in entries:
        if _is_hidden(entry.name):
            continue
        if not entry.is_folder:
            yield entry
        elif not _is_bigms_output(children := store.children(entry.path)):
            is_link = os.path.islink(entry.path)
            yield from follow(entry) if is_link else _walk(store, entry.path, children, follow)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _is_bigms_output(entries: list[Entry]) -> bool:
    return {"manifest.json", "scenarios.parquet"} <= {entry.name for entry in entries}


def _identify(entry: Entry, pattern: str) -> File | None:
    name = entry.name.lower().rstrip(" ")
    kind = next((kind for kind, endings in _ENDINGS.items() if name.endswith(endings)), None)
    if pattern.lower().endswith(_TEXT_ENDINGS) and name.endswith(_TEXT_ENDINGS):
        kind = "csv"
    # Spark writes a CSV partition without rows as an empty file.
    if kind and not entry.size and not (kind == "csv" and name.startswith("part-")):
        raise InputError(f"{entry.path} is empty, as after a failed copy.", "Replace or remove it.")
    if kind in STATISTICAL:
        refuse_other_format(entry.path, head := head_of(entry.path), kind)
        kind = format_of(head) or kind
    # Hive and Impala write Parquet files with no ending.
    if kind is None and (not entry.size or format_of(head_of(entry.path)) == "parquet"):
        kind = "parquet"
    return _file(entry, kind)


def _file(entry: Entry, kind: Format | None) -> File | None:
    return File(entry.path, kind, entry.size, entry.modified_ns, entry.version) if kind else None
