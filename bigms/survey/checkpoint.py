"""Keeps the sums of scanned rows for later runs. docs/architecture.md describes the format.

Files are never changed once written, and a record is written after the sums that it names. So
runs can share a checkpoint without a lock, and a killed one leaves nothing half-valid.
"""

import hashlib
import json
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from datetime import date, timedelta
from datetime import time as time_of_day
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bigms.job.schema import Output
from bigms.runtime.destination import beside
from bigms.runtime.errors import S3Failure
from bigms.runtime.storage import is_remote, stat_all, store_of
from bigms.runtime.store import Entry, is_unmoved_since
from bigms.runtime.tasks import Stages
from bigms.sources.files import File
from bigms.sources.guesses import Reading
from bigms.sources.parts import Part, Piece
from bigms.sources.plain_csv import Block
from bigms.sources.profiles import FileProfile, Request, profile_files
from bigms.sources.text_values import Notation, TextProfile
from bigms.survey.stored import FINGERPRINTS, N_SLOTS, Stored, StoredFrame

FORMAT_VERSION = 1
# Files with no record may belong to a run that is still going.
_DEBRIS_NS = 24 * 3600 * 10**9
# Changes whenever the same file and options would get another profile.
_PROFILE_VERSION = 4
# What reading a record of another shape raises.
_MISSHAPEN = (ValueError, LookupError, TypeError, AttributeError)


class Span(NamedTuple):
    """A range of rows in one version of a file."""

    path: str
    identity: str
    start: int
    stop: int


@dataclass(frozen=True)
class Segment:
    """What one task read for one pass, and what it stored."""

    stem: str
    spans: list[Span]
    left_out: Counter[str]
    sums: list[Stored] = field(default_factory=list)
    frames: dict[str, StoredFrame] = field(default_factory=dict)
    whole: Stored | None = None
    """By stratum, the clusters that seemed whole and are not in `sums`. They have fingerprints."""
    by: list[str] | None = None
    """The keys of the groups, on which `whole` depends. Early records do not say."""

    @property
    def tables(self) -> list[Stored | StoredFrame]:
        """All that it stored."""
        return [*self.sums, *self.frames.values(), *([self.whole] if self.whole else [])]

    @property
    def files(self) -> list[str]:
        """The paths of its record and its tables."""
        return [f"{self.stem}.json", *(path for table in self.tables for path in table.files)]

    def save(self, lookups: Iterable[Part] = ()) -> None:
        """Write the record, unless a file was swapped meanwhile: it may be swapped back later."""
        joined = {(part.file.path, identity_of(part.file)) for part in lookups}
        if not _are_still_there(list({span[:2] for span in self.spans} | joined)):
            return
        frames = {name: [frame.edges, frame.mark] for name, frame in self.frames.items()}
        record: dict[str, Any] = {"spans": self.spans, "left_out": self.left_out}
        record |= {"frames": frames, "by": self.by}
        if self.whole:
            record["whole"] = [self._fields(self.whole), *frames.pop(FINGERPRINTS)]
        sums = {"other_sums" if self.whole else "sums": list(map(self._fields, self.sums))}
        write_record(f"{self.stem}.json", record | sums)

    def _fields(self, table: Stored) -> dict[str, Any]:
        return {
            "stem": table.stem.removeprefix(self.stem),
            "group_edges": table.unit_edges,
            "entry_edges": table.entry_edges,
            "marks": table.marks,
        }

    @classmethod
    def load(cls, stem: str) -> "Segment | None":
        """Read a segment's record; None if it is absent or damaged."""
        record = read_record(f"{stem}.json")
        with suppress(*_MISSHAPEN):
            spans = [Span(str(p), str(i), int(a), int(b)) for p, i, a, b in record["spans"]]
            whole, places = None, record.get("frames", {})
            if "whole" in record:
                by_stratum, edges, mark = record["whole"]
                whole, places[FINGERPRINTS] = _stored(stem, by_stratum), (_of_slots(edges), mark)
            sums = [_stored(stem, fields) for fields in record["other_sums" if whole else "sums"]]
            frames = {name: StoredFrame(stem, name, *place) for name, place in places.items()}
            left_out = Counter(record["left_out"])
            return cls(stem, spans, left_out, sums, frames, whole, record.get("by"))
        return None

    def discard(self) -> None:
        """Remove its files."""
        store_of(self.stem).remove(self.files)


def _stored(stem: str, fields: dict[str, Any]) -> Stored:
    edges = (_of_slots(fields[name]) for name in ("group_edges", "entry_edges"))
    return Stored(stem + fields["stem"], next(edges), next(edges), fields.get("marks", {}))


def _of_slots(edges: list[int]) -> list[int]:
    if len(edges) != N_SLOTS + 1:
        raise ValueError("The edges are not those of the slots.")
    return edges


def checkpoint_root(output: Output) -> str | None:
    """Name the job's checkpoint folder; None if it keeps none."""
    if output.checkpoint is True:
        return beside(output.folder, ".bigms-checkpoints")
    return output.checkpoint or None


def span_of(piece: Piece) -> Span:
    """Identify a piece by its file's path and version, and its range of rows."""
    file = piece.part.file
    return Span(file.path, identity_of(file), piece.start, piece.start + piece.n_rows)


def identity_of(file: File | Entry) -> str:
    """Identify a file's version by its size, its time and the store's own mark."""
    return f"{file.size}:{file.modified_ns}:{file.version}"


def reusable_segments(
    folder: str, parts: Iterable[Part], will_do: Callable[[Segment], bool]
) -> list[Segment]:
    """Find stored segments of the current files that share no row, and remove outdated ones."""
    store, current = store_of(folder), {part.file.path: part.file for part in parts}
    entries = {f"{folder}/{entry.name}": entry for entry in store.children(folder)}
    stems = (path.removesuffix(".json") for path in entries if path.endswith(".json"))
    segments = list(filter(None, map(Segment.load, stems)))
    named = {path for segment in segments for path in segment.files}
    too_old = time.time_ns() - _DEBRIS_NS
    store.remove(p for p, e in entries.items() if p not in named and 0 < e.modified_ns < too_old)

    chosen: list[Segment] = []
    taken: dict[str, list[Span]] = defaultdict(list)
    for segment in sorted(segments, key=lambda s: -sum(x.stop - x.start for x in s.spans)):
        written_ns = entries[f"{segment.stem}.json"].modified_ns
        spans = [_with_full_identity(span, written_ns) for span in segment.spans]
        is_whole = all(path in entries for path in segment.files)
        if not is_whole or any(_is_outdated(span, current) for span in spans):
            segment.discard()
        elif not will_do(segment):
            continue
        elif all(span.path in current and not _overlaps(span, taken[span.path]) for span in spans):
            chosen.append(replace(segment, spans=spans))
            for span in spans:
                taken[span.path].append(span)
    return sorted(chosen, key=lambda segment: segment.spans)


def uncovered(pieces: Iterable[Piece], segments: Sequence[Segment]) -> Iterator[Piece]:
    """Yield the parts of these pieces that no stored segment holds."""
    covered = defaultdict(list)
    for span in sorted(span for segment in segments for span in segment.spans):
        covered[span.path].append(span)
    for piece in pieces:
        path, _, start, stop = span_of(piece)
        for span in covered[path]:
            if span.start < stop and span.stop > start:
                if span.start > start:
                    yield Piece(piece.part, start, span.start - start)
                start = span.stop
        if start < stop:
            yield Piece(piece.part, start, stop - start)


def digest(value: Any) -> str:
    """Hash a value into a name: anything that JSON holds, arrays, and dataclasses of these."""
    text = json.dumps(value, sort_keys=True, default=_as_json)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _as_json(value: Any) -> Any:
    if is_dataclass(value):
        return [type(value).__name__, {n: getattr(value, n) for n in value.__dataclass_fields__}]
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return [value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, pl.Series):
        value = value.to_frame()
    if isinstance(value, pl.DataFrame):
        return [str(value.schema), value.rows()]
    if isinstance(value, date | time_of_day | timedelta | Decimal | bytes):
        return repr(value)
    raise TypeError(f"A pass's settings cannot hold a {type(value).__name__}.")


def write_record(path: str, content: Any) -> None:
    record = {"format_version": FORMAT_VERSION, "checksum": digest(content), "content": content}
    store_of(path).write(path, json.dumps(record | {"name": Path(path).name}).encode())


def read_record(path: str) -> Any:
    """Read a record's content; None if it is absent, damaged, or a copy of another."""
    name = Path(path).name
    with suppress(OSError, *_MISSHAPEN):
        record = json.loads(store_of(path).read(path))
        if record["format_version"] == FORMAT_VERSION and record.get("name", name) == name:
            return record["content"] if record["checksum"] == digest(record["content"]) else None
    return None


def _are_still_there(versions: Sequence[tuple[str, str]]) -> bool:
    return all(map(_is_version, versions, stat_all(path for path, _ in versions)))


def _is_version(version: tuple[str, str], found: Entry | None) -> bool:
    path, identity = version
    if found is None:
        return False
    # On disk the last part is the real path, which may differ between a worker and the driver.
    seen = identity_of(found) if is_remote(path) else identity_of(found).rpartition(":")[0] + ":"
    # A source may add to a file's version.
    return identity.startswith(seen)


def _with_full_identity(span: Span, written_ns: int) -> Span:
    """Complete an identity of only a size and two times, if it can mean no other file."""
    if not is_remote(span.path) and span.identity.count(":") == 2:
        found = store_of(span.path).stat(span.path)
        if (
            found
            and identity_of(found).startswith(f"{span.identity}:")
            and is_unmoved_since(Path(span.path).absolute(), written_ns)
        ):
            return span._replace(identity=identity_of(found))
    return span


def _is_outdated(span: Span, current: dict[str, File]) -> bool:
    """Whether a span's file has changed. One outside this job may still serve another."""
    file = current.get(span.path)
    if file is None and is_remote(span.path) and not any(map(is_remote, current)):
        # This job may have no means of reaching S3.
        return False
    try:
        found = file or store_of(span.path).stat(span.path)
    except S3Failure:
        # It is another job's file, which this role may not be allowed to see.
        return False
    return found is None or identity_of(found) != span.identity


def _overlaps(span: Span, others: list[Span]) -> bool:
    return any(other.start < span.stop and span.start < other.stop for other in others)


@dataclass
class TaskProfiler:
    """Profiles CSV files on the workers, and remembers the results in the checkpoint."""

    stages: Stages
    root: str | None

    def __post_init__(self) -> None:
        self._unsaved: list[tuple[Request, FileProfile]] = []

    def __call__(self, requests: Sequence[Request]) -> list[FileProfile]:
        profiles = {i: found for i, r in enumerate(requests) if (found := self._recall(r))}
        new = [i for i in range(len(requests)) if i not in profiles]
        profiles |= zip(
            new, profile_files([requests[i] for i in new], self.stages.each), strict=True
        )
        self._unsaved += [(requests[i], profiles[i]) for i in new]
        return [profiles[i] for i in range(len(requests))]

    def save(self) -> None:
        """Store the new profiles. Call it only for a sound job: a refused one writes nothing."""
        for request, profile in self._unsaved if self.root else ():
            path, file = self._path(request), request.part.file
            if not _are_still_there([(file.path, identity_of(file))]):
                continue
            store_of(path).make_folder(path.rpartition("/")[0])
            columns = {name: [asdict(v.profile), *v[1:]] for name, v in profile.columns.items()}
            write_record(
                path, profile._asdict() | {"identity": identity_of(file), "columns": columns}
            )

    def _recall(self, request: Request) -> FileProfile | None:
        record = read_record(self._path(request)) if self.root else None
        with suppress(*_MISSHAPEN):
            if record and record["identity"] == identity_of(request.part.file):
                columns = {name: _verdict(*fields) for name, fields in record["columns"].items()}
                rows, blocks = tuple(record["rows"]), tuple(Block(*b) for b in record["blocks"])
                return FileProfile(rows, columns, record["notes"], blocks, record["numbers"])
        return None

    def _path(self, request: Request) -> str:
        part, codes, numbers = request
        assert part.dialect
        options = [part.dialect.key, part.dialect.options.model_dump()]
        name = digest([_PROFILE_VERSION, part.file.path, codes, numbers, options])
        return f"{self.root}/v{FORMAT_VERSION}/csv/{name}.json"


def _verdict(
    profile: dict[str, Any], notation: list[Any] | None, doubt: str | None, note: str | None
) -> Reading:
    return Reading(TextProfile(**profile), Notation(*notation) if notation else None, doubt, note)
