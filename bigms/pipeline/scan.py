"""The one pass over the survey: tasks read their own rows and store their sums."""

import itertools
import math
import uuid
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from bigms.aggregate.pieces import sum_pieces
from bigms.aggregate.stored import files_of, store_sums
from bigms.data.parts import Piece
from bigms.data.rows import BATCH_ROWS, RowPlan
from bigms.pipeline.checkpoint import Segment, reusable_segments, span_of, uncovered
from bigms.pipeline.graph import Graph
from bigms.pipeline.plan import Plan
from bigms.pipeline.stages import Stages
from bigms.storage import store_of

PIECE_ROWS = BATCH_ROWS
# Larger segments store less for each row; smaller ones lose less when a run is killed.
SEGMENT_ROWS = 1 << 24
# Opening a file costs about as much as reading this many rows.
_ROWS_PER_OPENING = 50_000


def scan(plan: Plan, stages: Stages, folder: str) -> tuple[list[Segment], list[Segment]]:
    """The segments found in the folder, and new ones for all other rows."""
    parts = plan.survey.parts
    store_of(folder).make_folder(folder)
    reused = reusable_segments(folder, parts)
    pieces = list(uncovered((piece for part in parts for piece in part.split(PIECE_ROWS)), reused))
    graph = Graph()
    rows = graph.share(plan.rows)
    shares = _share_out(pieces, stages.executor.n_threads) if pieces else []
    scanned = stages.compute(graph, [graph.add(scan_segment, rows, s, folder) for s in shares])
    for file in {piece.part.file for piece in pieces}:
        file.require_unchanged()
    return reused, scanned


def scan_segment(rows: RowPlan, pieces: Sequence[Piece], folder: str) -> Segment:
    # A task may run twice, so each attempt has files of its own.
    segment = Segment(f"{folder}/{uuid.uuid4().hex}", list(map(span_of, pieces)), Counter(), [])
    try:
        for table in sum_pieces(rows, pieces, segment.left_out):
            segment.sums.append(store_sums(table, f"{segment.stem}-{len(segment.sums)}"))
        segment.save()
    except Exception:
        # On a full disk, these files would also stop the next run.
        with suppress(Exception):
            store_of(folder).remove(files_of(f"{segment.stem}-{len(segment.sums)}"))
            segment.discard()
        raise
    return segment


def _share_out(pieces: list[Piece], n_threads: int) -> list[list[Piece]]:
    """Runs of consecutive pieces with even work, in whole rounds of the threads."""
    work = [piece.n_rows + _ROWS_PER_OPENING for piece in pieces]
    total = sum(work)
    n_shares = n_threads * math.ceil(total / (n_threads * SEGMENT_ROWS))
    shares: dict[int, list[Piece]] = {}
    for piece, own, so_far in zip(pieces, work, itertools.accumulate(work), strict=True):
        shares.setdefault(int((so_far - own / 2) * n_shares / total), []).append(piece)
    return list(shares.values())
