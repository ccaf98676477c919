"""Puts frames aside in a temporary file, from which each can be read back alone."""

import io
import json
import uuid
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import polars as pl

from bigms.runtime.errors import BigmsError
from bigms.runtime.storage import store_of
from bigms.sources.parts import Piece
from bigms.sources.source import collect


class Spilled(NamedTuple):
    """Where one frame lies in a temporary file."""

    path: str
    start: int
    size: int

    def read(self) -> pl.DataFrame:
        """Read the frame back."""
        with store_of(self.path).reading(self.path) as stream:
            stream.seek(self.start)
            content = stream.read(self.size)
        if len(content) != self.size:
            raise BigmsError(f"The temporary file {self.path} was cut short.", "Run again.")
        return pl.read_ipc_stream(content)


def spill(frames: Iterable[pl.DataFrame], folder: str) -> list[Spilled]:
    """Write frames to one new temporary file, and return where each lies."""
    # A task may run twice, so each attempt has a file of its own.
    path, start, places = f"{folder}/{uuid.uuid4().hex}.frames", 0, []
    with store_of(path).writing(path) as stream:
        for frame in frames:
            buffer = io.BytesIO()
            frame.write_ipc_stream(buffer, compression="uncompressed")
            stream.write(content := buffer.getbuffer())
            places.append(Spilled(path, start, len(content)))
            start += len(content)
    return places


def read_once(batches: Iterable[pl.LazyFrame], piece: Piece, folder: str) -> Iterator[pl.LazyFrame]:
    """Yield a piece's batches, from the folder if they have been read before."""
    spans = [(member.part.file.path, member.start, member.n_rows) for member in piece.members]
    stem, store = f"{folder}/{uuid.uuid5(uuid.NAMESPACE_URL, ascii(spans)).hex}", store_of(folder)
    if store.stat(stem):
        yield from (Spilled(*place).read().lazy() for place in json.loads(store.read(stem)))
        return
    places = []
    for rows in batches:
        places += spill([frame := collect(rows, piece)], folder)
        yield frame.lazy()
    store.write(stem, json.dumps(places).encode())


def read_together(places: Iterable[Spilled]) -> pl.DataFrame:
    """Read spilled frames back as one."""
    return pl.concat([place.read() for place in places], how="vertical_relaxed", rechunk=True)


def narrowed(frame: pl.DataFrame) -> pl.DataFrame:
    """Give whole numbers the fewest bytes that hold them."""
    return pl.DataFrame([v.shrink_dtype() if v.dtype == pl.Int64 else v for v in frame])
