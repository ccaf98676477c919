"""Reads a data frame from R's .rds or .rda file.

rdata parses the file into plain objects, and nothing in them is evaluated.
"""

import lzma
import warnings
import zlib
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import polars as pl

from bigms.runtime.errors import InputError
from bigms.runtime.storage import store_of
from bigms.runtime.text import first_line, listing
from bigms.sources.files import File
from bigms.sources.variables import Variable, decode, typed_codes

_LATIN_1, _UTF_8 = 1 << 2, 1 << 3
_NA_INTEGER64 = -(2**63)
_BATCH_ROWS = 1 << 20


class RFile:
    """A DataSet. R's formats have no index, so the whole file is held in memory."""

    def __init__(self, file: File) -> None:
        from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

        as_text = partial(_numbers_as_text, DEFAULT_ALTREP_MAP[b"deferred_string"])
        expansions: dict[bytes, Any] = {**DEFAULT_ALTREP_MAP, b"deferred_string": as_text}
        try:
            with warnings.catch_warnings():
                # It warns of endings, and the content decides here.
                warnings.simplefilter("ignore")
                parsed = parse_data(
                    store_of(file.path).read(file.path), altrep_constructor_dict=expansions
                )
        except (AssertionError, EOFError, RuntimeError, TypeError, lzma.LZMAError, zlib.error) as e:
            raise ValueError(first_line(e)) from None
        self._encoding = parsed.extra.encoding or "utf-8"
        frame = self._only_frame(file.path, parsed.object)
        tags = self._named(frame.attributes)
        # Automatic row names are stored as NA and their number.
        row_names = tags["row.names"].value
        is_compact = np.ma.is_masked(row_names) and len(row_names) == 2
        self._n_rows = abs(int(row_names[1])) if is_compact else len(row_names)
        self.variables: dict[str, Variable] = {}
        self._columns: dict[str, pl.Series] = {}
        for name, vector in zip(self._vector(tags["names"]), frame.value, strict=True):
            values, variable = self._column(vector)
            if name in self.variables or variable.fault:
                fault = "is there twice" if name in self.variables else variable.fault
                variable = variable._replace(fault=f"{file.path}: the column {name!r} {fault}.")
            self._columns[name], self.variables[name] = values.alias(name), variable

    def stated_weight(self) -> None:
        return None

    def count_rows(self) -> int:
        return self._n_rows

    def rows(self, names: Sequence[str], start: int, stop: int) -> Iterator[pl.DataFrame]:
        rows = pl.DataFrame([self._columns[name] for name in names])
        return rows[start:stop].iter_slices(_BATCH_ROWS)

    def _only_frame(self, path: str, top: Any) -> Any:
        objects = self._named(top) if top.info.type.name == "LIST" else {"": top}
        frames = {name: o for name, o in objects.items() if "data.frame" in self._classes(o)}
        if len(frames) != 1:
            found = f"the data frames {listing(frames)}" if frames else "no data frame"
            raise InputError(
                f"{path} holds {found}, and bigms reads files with one.",
                'In R, save it by itself: saveRDS(as.data.frame(survey), "survey.rds").',
            )
        return frames.popitem()[1]

    def _column(self, vector: Any) -> tuple[pl.Series, Variable]:
        tags, classes = self._named(vector.attributes), self._classes(vector)
        values = self._vector(vector)
        if (
            vector.info.type.name not in ("LGL", "INT", "REAL", "STR")
            or len(values) != self._n_rows
        ):
            empty = pl.repeat(None, self._n_rows, eager=True)
            return empty, Variable(pl.Null(), "", "", {}, fault="is not one value for each row")
        shown_as, labels = next((c for c in classes if c in ("Date", "POSIXct")), ""), {}
        if "integer64" in classes:
            values = pl.Series(vector.value.view(np.int64)).replace(_NA_INTEGER64, None)
        elif "factor" in classes:
            levels = self._vector(tags["levels"]).replace("", None)
            values = levels.gather(values - 1)
            if "ordered" in classes:
                values = values.cast(pl.Enum(levels.drop_nulls().unique(maintain_order=True)))
        elif "tzone" in tags:
            shown_as = f"{shown_as} {self._vector(tags['tzone'])[0]}"
        if "labels" in tags and "names" in (inner := self._named(tags["labels"].attributes)):
            pairs = zip(self._vector(tags["labels"]), self._vector(inner["names"]), strict=True)
            labels = typed_codes({c: text for c, text in pairs if c is not None}, values.dtype)
        # haven keeps SPSS's user-missing values as they are, and lists them.
        if "na_values" in tags:
            values = values.replace(self._vector(tags["na_values"]).cast(values.dtype), None)
        if "na_range" in tags:
            values = values.set(
                values.is_between(*self._vector(tags["na_range"])).fill_null(False), None
            )
        title = next(iter(self._vector(tags["label"])), "") if "label" in tags else ""
        return values, Variable(values.dtype, shown_as, str(title or ""), labels)

    def _vector(self, vector: Any) -> pl.Series:
        """The values, with null for NA. Anything but an atomic vector has none."""
        kind = vector.info.type.name
        if kind == "STR":
            return pl.Series([self._text(text) for text in vector.value], dtype=pl.String)
        if kind not in ("LGL", "INT", "REAL"):
            return pl.Series()
        values = pl.Series(np.ma.getdata(vector.value), nan_to_null=True)
        return values.scatter(np.flatnonzero(np.ma.getmask(vector.value)), None)

    def _text(self, text: Any) -> str | None:
        if text.value is None:
            return None
        # R on Windows calls its own Western text Latin-1.
        is_marked = text.info.gp & (_LATIN_1 | _UTF_8)
        marked = "windows-1252" if text.info.gp & _LATIN_1 else "utf-8"
        return decode(text.value, marked if is_marked else self._encoding)

    def _named(self, pairs: Any) -> dict[str, Any]:
        """A pair list, such as an object's attributes or the objects of an .rda file."""
        found = {}
        while pairs is not None and pairs.info.type.name == "LIST":
            symbol = pairs.tag.referenced_object or pairs.tag
            found[self._text(symbol.value) or ""], pairs = pairs.value
        return found

    def _classes(self, value: Any) -> list[str]:
        tags = self._named(value.attributes)
        return list(self._vector(tags["class"])) if "class" in tags else []


def _numbers_as_text(expand: Any, state: Any) -> Any:
    """Expand as.character(numbers), which R stores as the numbers. rdata turns NA into "nan"."""
    info, texts = expand(state)
    numbers = np.ma.filled(state.value[0].value.astype(float), np.nan)
    for place in np.flatnonzero(np.isnan(numbers)):
        texts[place].value = None
    return info, texts


@lru_cache(maxsize=1)
def opened(file: File) -> RFile:
    """Parse an R data file. The last one is kept, since a run reads it more than once."""
    return RFile(file)
