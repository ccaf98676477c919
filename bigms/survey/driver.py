"""Runs passes over a survey's rows. It alone knows of tasks, progress, retries and checkpoints."""

import itertools
import math
import uuid
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from bigms.runtime.errors import BigmsError, InputError
from bigms.runtime.process import release_freed_memory
from bigms.runtime.storage import store_of
from bigms.runtime.tasks import Graph, Stages
from bigms.sources.files import require_unchanged
from bigms.sources.parts import Part, Piece
from bigms.sql.tree import CLOCK
from bigms.survey.checkpoint import (
    FORMAT_VERSION,
    Segment,
    reusable_segments,
    span_of,
    uncovered,
)
from bigms.survey.passes import (
    Batch,
    Combined,
    Found,
    Rescan,
    RowPass,
    Steps,
    WholeClusters,
)
from bigms.survey.rows import BATCH_ROWS, RowPlan
from bigms.survey.screen import USED_UNMATCHED, describe_left_out, screened_batches
from bigms.survey.stored import FINGERPRINTS, DamagedSums, StoredFrame, store_sums
from bigms.survey.sums import Accumulator, Sums, merge

PIECE_ROWS = BATCH_ROWS
# Larger segments store less for each row; smaller ones lose less when a run is killed.
SEGMENT_ROWS = 1 << 24
# Opening a file costs about as much as reading this many rows.
_ROWS_PER_OPENING = 5_000
Passes = dict[str, RowPass[Any]]
"""By the folder that holds their segments."""


@dataclass
class Driver:
    """Reads one survey as often as its passes need, and no more."""

    parts: list[Part]
    stages: Stages
    root: str | None
    """The checkpoint's folder."""
    scratch: str
    reads_again: bool = False
    """Whether to expect several reads, so that rows which are slow to read are worth spilling."""
    n_threads: int | None = None
    """If given, every read has the same batches, even where workers come and go."""
    n_scanned: int = 0
    """The rows read so far. One that is read twice counts twice."""
    _results: dict[str, Any] = field(default_factory=dict)
    _new_stems: set[str] = field(default_factory=set)

    def run(self, plan: RowPlan, *work: Steps[Any] | None) -> list[Any]:
        """Take each piece of work to its end. Passes that are ready together share one read.

        A pass is run once, so work can ask for one that other work needs too.
        """
        outcomes: list[Any] = [None] * len(work)
        steps = {number: given for number, given in enumerate(work) if given}
        waiting: dict[int, Passes | None] = dict.fromkeys(steps)
        while True:
            for number, asked in list(waiting.items()):
                try:
                    while asked is None or asked.keys() <= self._results.keys():
                        sent: Any = asked if asked is None else [self._results[f] for f in asked]
                        asked = {self.folder_of(plan, p): p for p in steps[number].send(sent)}
                    waiting[number] = asked
                except StopIteration as stop:
                    outcomes[number] = stop.value
                    del waiting[number]
            if not waiting:
                return outcomes
            ready = (item for asked in waiting.values() for item in (asked or {}).items())
            self._finish(plan, {f: row_pass for f, row_pass in ready if f not in self._results})

    def folder_of(self, plan: RowPlan, row_pass: RowPass[Any]) -> str:
        """Name the folder for a pass's partial results: in the checkpoint, or else in scratch."""
        # An expression that reads the clock gives other rows tomorrow.
        is_kept = self.root and not plan.operations & CLOCK
        root = f"{self.root}/v{FORMAT_VERSION}" if is_kept else self.scratch
        return f"{root}/{row_pass.folder_name(plan)}"

    def _finish(self, plan: RowPlan, passes: Passes) -> None:
        store_of(self.scratch).make_folder(self.scratch)
        while passes:
            with self.stages.stage(next(iter(passes.values())).stage):
                segments = self._read(plan, passes)
            if self.reads_again:
                release_freed_memory()
            for folder, row_pass in list(passes.items()):
                try:
                    found = self._gather(plan, row_pass, folder, segments[folder])
                    self._results[folder] = row_pass.finalize(found)
                    del passes[folder]
                except Rescan as rescan:
                    passes[folder] = rescan.row_pass
                    for segment in (s for s in segments[folder] if s.stem in rescan.stems):
                        segment.discard()
                except DamagedSums as error:
                    self._discard_damaged(segments[folder], error)

    def _read(self, plan: RowPlan, passes: Passes) -> dict[str, list[Segment]]:
        """Find each pass's stored segments, and make new ones from all other rows."""
        pieces = [piece for part in self.parts for piece in part.split(PIECE_ROWS)]
        segments, reads, sharing = {}, {}, defaultdict[Any, Passes](dict)
        for folder, row_pass in passes.items():
            store_of(folder).make_folder(folder)
            will_do = partial(row_pass.can_reuse, plan)
            segments[folder] = reusable_segments(folder, self.parts, will_do)
            if lacking := list(uncovered(pieces, segments[folder])):
                spans = tuple(map(span_of, lacking))
                reads[spans], sharing[spans][folder] = lacking, row_pass
        graph, tasks, formats = Graph(), [], {part.file.format for part in self.parts}
        if self.reads_again and (plan.joined or formats - {"parquet", "arrow"}):
            plan = replace(plan, spill=self.scratch)
        for spans, lacking in reads.items():
            plan.reader.prepare(self.stages)
            sharers = sharing[spans].values()
            lean = plan if any(p.needs_design for p in sharers) else plan.without_design()
            lean = lean if any(p.needs_bins for p in sharers) else lean.without_bins()
            shared, shared_passes = graph.share(lean), graph.share(sharing[spans])
            shares = _share_out(lacking, self.n_threads or self.stages.executor.n_threads)
            tasks += [graph.add(read_segment, shared, shared_passes, share) for share in shares]
            self.n_scanned += sum(piece.n_rows for piece in lacking)
        for made in self.stages.compute(graph, tasks):
            for folder, segment in made.items():
                segments[folder].append(segment)
                self._new_stems.add(segment.stem)
        parts = [piece.part for lacking in reads.values() for piece in lacking]
        require_unchanged({part.file for part in (*parts, *plan.reader.lookup_parts)})
        # Sums are always added in one order, so that the passes that follow get the same names.
        return {folder: sorted(found, key=lambda s: s.spans) for folder, found in segments.items()}

    def _gather(
        self, plan: RowPlan, row_pass: RowPass[Any], folder: str, segments: list[Segment]
    ) -> Found:
        left_out, reused = sum((s.left_out for s in segments), Counter[str]()), Counter[str]()
        if left_out.total() - left_out[USED_UNMATCHED] == sum(p.n_rows for p in self.parts):
            raise InputError(f"No row can be used: {describe_left_out(left_out)}.")
        for span in (span for s in segments if s.stem not in self._new_stems for span in s.spans):
            reused[span.path] += span.stop - span.start
        combined = Combined(partial(row_pass.combine, plan))
        for segment in segments:
            frames = segment.frames.items()
            combined.add({name: frame.read() for name, frame in frames if name != FINGERPRINTS})
        kept = None if folder.startswith(self.scratch) else folder
        found = combined.arrays, combined.frames, segments, left_out, kept, reused
        return Found(plan, self.stages, self.scratch, *found)

    def _discard_damaged(self, segments: list[Segment], error: DamagedSums) -> None:
        """Drop the segment if it is an earlier run's and cannot be read here either. Else fail."""
        for segment in (s for s in segments if s.stem not in self._new_stems):
            if any(t.stem == error.stem and not t.is_readable() for t in segment.tables):
                segment.discard()
                return
        advice = "All machines must share the checkpoint and the output's folder."
        raise BigmsError(error.cause, advice)


def read_segment(plan: RowPlan, passes: Passes, pieces: Sequence[Piece]) -> dict[str, Segment]:
    """The task: read some pieces once, and store what each pass makes of them."""
    spans, left_out = list(map(span_of, pieces)), Counter[str]()
    # A task may run twice, so each attempt has files of its own.
    writers = {
        folder: _Writer(plan, row_pass, Segment(f"{folder}/{uuid.uuid4().hex}", spans, left_out))
        for folder, row_pass in passes.items()
    }
    try:
        for design, is_used, causes in screened_batches(plan, pieces):
            left_out.update(causes)
            batch = Batch(plan, design, is_used)
            for writer in writers.values():
                writer.add(batch)
        return {folder: writer.finish() for folder, writer in writers.items()}
    except Exception:
        # On a full disk, these files would also stop the next run.
        for folder, writer in writers.items():
            with suppress(Exception):
                store, start = store_of(folder), writer.segment.stem.rpartition("/")[2]
                store.remove(e.path for e in store.children(folder) if e.name.startswith(start))
        raise


class _Writer:
    """Combines what one pass makes of one task's batches, and stores it as a segment."""

    def __init__(self, plan: RowPlan, row_pass: RowPass[Any], segment: Segment) -> None:
        self._plan, self._pass, self.segment = plan, row_pass, segment
        self._named, self._sums = Combined(partial(row_pass.combine, plan)), Accumulator()
        self._whole: list[Sums] = []
        self._fingerprints: list[Any] = []

    def add(self, batch: Batch) -> None:
        for made in self._pass.chunk(batch):
            if isinstance(made, Sums):
                for table in self._sums.add(made):
                    self._store(table)
            elif isinstance(made, WholeClusters):
                self._whole = [merge([*self._whole, made.sums])]
                self._fingerprints.append(made.fingerprints)
            else:
                self._named.add(made)

    def finish(self) -> Segment:
        for table in self._sums.finish():
            self._store(table)
        stem, frames, whole = self.segment.stem, self._named.as_frames, None
        if self._whole:
            hashes = np.concatenate(self._fingerprints)
            hashes.sort()
            whole, frames[FINGERPRINTS] = (
                store_sums(self._whole[0], stem),
                pl.DataFrame({"hash": hashes}),
            )
        stored = {name: StoredFrame.store(frame, stem, name) for name, frame in frames.items()}
        segment = replace(self.segment, frames=stored, whole=whole, by=self._plan.by)
        segment.save(self._plan.reader.lookup_parts)
        return segment

    def _store(self, table: Sums) -> None:
        self.segment.sums.append(store_sums(table, f"{self.segment.stem}-{len(self.segment.sums)}"))


def _share_out(pieces: list[Piece], n_threads: int) -> list[list[Piece]]:
    """Cut the pieces into runs of even work, as many as a whole multiple of the threads."""
    work = [piece.n_rows + _ROWS_PER_OPENING for piece in pieces]
    total = sum(work)
    n_shares = n_threads * math.ceil(total / (n_threads * SEGMENT_ROWS))
    shares: dict[int, list[Piece]] = {}
    for piece, size, so_far in zip(pieces, work, itertools.accumulate(work), strict=True):
        shares.setdefault(int((so_far - size / 2) * n_shares / total), []).append(piece)
    return list(shares.values())
