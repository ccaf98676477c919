"""Merges tables of sums, whole or a few groups at a time."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from bigms.aggregate.adding import (
    add_sorted_rows,
    row_values,
    sort_in_place,
    total_by,
    totals_by_key,
)
from bigms.aggregate.keys import factorize
from bigms.aggregate.sums import SIGNED, Slots, Sums
from bigms.arrays import Floats, Ints


def merge(tables: Sequence[Sums]) -> Sums:
    """One table, which is never loose."""
    if len(tables) == 1 and not tables[0].is_loose:
        return tables[0]
    (whole,) = merge_in_blocks(tables, 2**62)
    return whole


def merge_in_blocks(tables: Sequence[Sums], most_entries: int) -> Iterator[Sums]:
    """The merged table in parts that share no group. Small parts stay in the processor's cache."""
    cell_maps, cells = _shared_keys([table.cells for table in tables])
    group_maps, groups = _shared_keys([table.groups for table in tables])
    cell_values = _merge_totals(cell_maps, [table.cell_values for table in tables], cells.height)
    group_values = _merge_totals(group_maps, [t.group_values for t in tables], groups.height)
    slots = Slots(cells, groups)
    firsts = [slots.first_of_group[own] for own in group_maps]

    n_blocks = min(sum(map(len, tables)) // most_entries, groups.height - 1) + 1
    # Groups whose hashes collide may be in any order, which only a single block allows.
    if n_blocks < 1 or any((own[1:] < own[:-1]).any() for own in firsts):
        n_blocks = 1
    ranks = groups.height * np.arange(n_blocks + 1) // n_blocks
    cuts = [
        table.group.searchsorted(own.searchsorted(slots.first(ranks)).astype(table.group.dtype))
        if n_blocks > 1
        else [0, len(table)]
        for table, own in zip(tables, firsts, strict=True)
    ]
    for block, (start, stop) in enumerate(itertools.pairwise(ranks.tolist())):
        spans = [slice(own[block], own[block + 1]) for own in cuts]
        key = np.concatenate(
            [f.take(t.group[s]) for f, t, s in zip(firsts, tables, spans, strict=True)]
        )
        key -= slots.first(start)
        key |= np.concatenate(
            [m.take(t.cell[s]) for m, t, s in zip(cell_maps, tables, spans, strict=True)]
        )
        parts = [{n: v[s] for n, v in t.values.items()} for t, s in zip(tables, spans, strict=True)]
        kept, values = _add_parts(key, slots.first(stop - start), parts)
        yield slots.table(kept, values, cell_values, group_values, slice(start, stop))
        # The cells' totals count once.
        cell_values = {name: np.zeros_like(totals) for name, totals in cell_values.items()}


def _add_parts(
    key: Ints, n_slots: int, parts: list[dict[str, Floats]]
) -> tuple[Ints, dict[str, Floats]]:
    if all(SIGNED in part for part in parts):
        signed = np.concatenate([part[SIGNED] for part in parts])
        return add_sorted_rows(key, signed.take(sort_in_place(key, n_slots)))
    kept, total = totals_by_key(key, n_slots)
    parts = [row_values(part[SIGNED]) if SIGNED in part else part for part in parts]
    return kept, {name: total(np.concatenate([part[name] for part in parts])) for name in parts[0]}


def _shared_keys(frames: list[pl.DataFrame]) -> tuple[list[Ints], pl.DataFrame]:
    """Where each frame's rows are among the distinct rows of all, and those."""
    if all(frame is frames[0] or frame.equals(frames[0]) for frame in frames[1:]):
        return [np.arange(frames[0].height)] * len(frames), frames[0]
    codes, distinct = factorize(pl.concat(frames))
    return np.split(codes, np.cumsum([frame.height for frame in frames[:-1]])), distinct


def _merge_totals(maps: list[Ints], parts: list[dict[str, Floats]], size: int) -> dict[str, Floats]:
    codes = np.concatenate(maps)
    return {
        name: total_by(codes, np.concatenate([p[name] for p in parts]), size) for name in parts[0]
    }
