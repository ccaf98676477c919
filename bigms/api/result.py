"""The result of a run, which is also the model that labels new rows."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from bigms.api.frames import as_source, naming_frames
from bigms.api.markup import coefficient_table
from bigms.api.scratch import Scratch, copy_files
from bigms.model.saved import Saved
from bigms.output import manifest, tables
from bigms.output.publish import publishing
from bigms.output.summary import summarize
from bigms.score.distinct import as_text
from bigms.score.scoring import Scoring
from bigms.storage import store_of

if TYPE_CHECKING:
    from distributed import Client
    from plotly.graph_objects import Figure

PathLike = str | os.PathLike[str]
# A folder up to this size is copied, so that a later run into it leaves this result whole.
_MOST_COPIED = 256 << 20


class Result:
    """Made by `run`, `fit`, `load` and `refit`. Tables are read when first used."""

    def __init__(self, saved: Saved, scratches: Sequence[Scratch] = ()) -> None:
        self._scratches = list(scratches)
        is_own = any(saved.folder.startswith(f"{scratch.path}/") for scratch in scratches)
        self.folder: str | None = None if is_own else saved.folder
        """Where the output is kept; None if only in a temporary folder. See `save`."""
        self._saved = saved if is_own else self._private_copy(saved)

    @cached_property
    def scenarios(self) -> pl.DataFrame:
        return self._saved.table(tables.SCENARIOS)

    @cached_property
    def cells(self) -> pl.DataFrame:
        return self._saved.table(tables.CELLS)

    @cached_property
    def coefficients(self) -> pl.DataFrame:
        return self._saved.table(tables.COEFFICIENTS)

    @cached_property
    def targets(self) -> pl.DataFrame:
        return self._saved.table(tables.TARGETS)

    @cached_property
    def logit(self) -> pl.DataFrame | None:
        return self._saved.table(tables.LOGIT) if self._saved.files_of(tables.LOGIT) else None

    @cached_property
    def clusters(self) -> pl.DataFrame | None:
        return self._saved.table(tables.CLUSTERS) if self._saved.files_of(tables.CLUSTERS) else None

    @property
    def manifest(self) -> dict[str, Any]:
        return self._saved.manifest.model_dump()

    @property
    def warnings(self) -> list[str]:
        return list(self._saved.manifest.warnings)

    def predict(self, data: Any, scenario: int | None = None) -> pl.DataFrame:
        """The targets table for the rows of a frame or a file, in one scenario or in all."""
        scratch, job = Scratch(), self._saved.manifest.job
        try:
            with naming_frames(scratch.path):
                source = as_source(data, f"{scratch.path}/targets")
                paths = source if isinstance(source, list) else [source]
                frames = Scoring(self._saved, paths, job.targets.csv, scenario).frames()
                return as_text(pl.concat(frames))
        finally:
            scratch.remove()

    def refit(
        self,
        *,
        targets: Any = None,
        out: PathLike | None = None,
        client: "Client | None" = None,
        **keys: Any,
    ) -> "Result":
        """A new result with other job keys, such as `tau`. It reads no row of the survey."""
        from bigms.api.running import refit

        return refit(self._saved, self._scratches, targets, out, client, keys)

    def summary(self) -> str:
        """The text that `bigms run` prints."""
        place = self.folder or "temporary; Result.save keeps it"
        return _Text(summarize(self._saved.manifest, self.scenarios, self.coefficients, place))

    def plot(
        self, kind: Literal["labels", "cells", "coefficients", "scenarios"] = "labels", fit: int = 0
    ) -> "Figure":
        """One of the report's charts. `fit` is a row of `scenarios`."""
        from plotly.graph_objects import Figure

        from bigms.report.figures import figure

        return Figure(figure(self._saved, kind, fit))

    def to_markdown(self, scenario: int | None = None, digits: int = 3) -> str:
        """The coefficient bounds, with a column for each fit and for the logit."""
        return coefficient_table(self._saved, "markdown", scenario, digits)

    def to_latex(self, scenario: int | None = None, digits: int = 3) -> str:
        """The same table as a LaTeX tabular."""
        return coefficient_table(self._saved, "latex", scenario, digits)

    def save(self, path: PathLike) -> None:
        """Publish the output folder, report included, for `load` and `bigms score`."""
        with publishing(os.fspath(path)) as staging:
            copy_files(self._files(self._saved), self._saved.folder, staging)
            self._saved.require_same_run()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from bigms.report.page import notebook_html

        return notebook_html(self._saved)

    def _private_copy(self, saved: Saved) -> Saved:
        names, size = self._files(saved), 0
        for name in names:
            found = store_of(saved.folder).stat(f"{saved.folder}/{name}")
            if found is None or (size := size + found.size) > _MOST_COPIED:
                return saved
        self._scratches.append(scratch := Scratch())
        copy_files(names, saved.folder, scratch.path)
        saved.require_same_run()
        return Saved(scratch.path, saved.manifest)

    @staticmethod
    def _files(saved: Saved) -> list[str]:
        has_report = store_of(saved.folder).stat(f"{saved.folder}/{manifest.REPORT}")
        return [
            *(n for n in saved.manifest.files if has_report or n != manifest.REPORT),
            manifest.FILE,
        ]


class _Text(str):
    """Shows as itself in a notebook."""

    def __repr__(self) -> str:
        return str(self)
