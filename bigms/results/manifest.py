"""manifest.json: what a run read, did and wrote."""

import sys
from importlib import metadata
from typing import Any, Final, Literal

import polars as pl
from pydantic import Field

from bigms.job.schema import Direction, Job, Model, Section
from bigms.method.design import SurveyDesign, design_type
from bigms.method.scenarios import REGIONS
from bigms.runtime import __version__
from bigms.sql.types import Family

REPORT: Final = "report.html"
# Each version only adds files, columns and keys, so one reader serves all.
FORMAT_VERSION: Final = 3
_PACKAGES = (
    "dask",
    "formulaic",
    "highspy",
    "numba",
    "numpy",
    "pandas",
    "polars",
    "pyarrow",
    "scipy",
)
_OPTIONAL = ("deltalake", "pyreadstat", "s3fs")
Row = dict[str, Any]


class InputFile(Section):
    """A file that the run read."""

    path: str
    bytes: int
    modified_ns: int
    """Nanoseconds since 1970."""
    rows: int
    reused_rows: int
    """Those whose sums came from the checkpoint."""


class Checkpoint(Section):
    """How much of the scan an earlier run had done."""

    path: str | None
    """The folder with this job's sums; null if the checkpoint was off."""
    reused_rows: int
    """Those whose sums by cell came from the checkpoint."""
    scanned_rows: int
    """Those that the run read. A row counts once for each time."""


class RowCounts(Section):
    """The account of the survey's rows."""

    read: int
    used: int
    left_out: dict[str, int]
    """By the first cause that applies."""


class DesignRecord(Section):
    """What the variances rest on."""

    clusters: int
    strata: int
    used_clusters: int = 0
    """Those with a used row; 0 if there are no clusters, or that is not known."""
    used_strata: int = 0
    """Likewise."""
    weight_sum: float
    """Over the used rows."""
    lonely_strata: int
    """Those with one cluster."""
    lonely_share: float | None = None
    """The same, each counted by the share of its variance that is kept; null for all of it."""
    imputations: int = 1
    replicates: list[str]
    """The columns of replicate weights."""
    mean_errors: list[float] = Field(default=[])
    """The standard error of each group's share of ones, if a tau of "mean" needed a pass for it."""


class SurveyColumns(Section):
    """What it takes to read targets as the survey was read."""

    names: list[str]
    types: dict[str, Family]
    """Of those that were read."""
    titles: dict[str, str]
    """The variable labels of those behind the outcome, the filter and the cells."""
    cells: list[str]
    """Those that make the cells, in the order of the cells table."""
    value_labels: dict[str, dict[str, str]]
    """For the covariates and the columns behind them, by the text of the code."""
    orders: dict[str, list[str]] = Field(default={})
    """The levels of each ordered category that an expression compares."""
    bin_edges: dict[str, list[float]]
    """For each binned variable, whether the job or the run chose to bin it."""
    is_pooled: bool = False
    """Whether each group's rows are all in one cell."""
    points: Literal["all", "sample"] | None = None
    """Which combinations of the covariates points.parquet holds; null if there is no such file."""
    ranges: dict[str, list[float]] = Field(default={})
    """The least and greatest used value of each numeric covariate, if the run read the points."""


class Manifest(Section):
    """The record of one bigms run."""

    format: Literal["bigms"]
    format_version: int
    created: str
    """When the run finished, in ISO 8601."""
    versions: dict[str, str]
    job: Job
    """With defaults filled in and absolute paths. An infinite bound is the text Infinity."""
    inputs: list[InputFile]
    lookup_inputs: list[InputFile] = Field(default=[])
    """The files of data.join that the survey was joined to."""
    target_inputs: list[InputFile]
    checkpoint: Checkpoint
    rows: RowCounts
    design: DesignRecord
    columns: SurveyColumns
    directions: dict[str, Direction] = Field(default={})
    """How the chance is assumed to move with the first term, and with each interval variable."""
    renamed_columns: dict[str, str]
    """The output names of columns that share a name with a result column."""
    warnings: list[str]
    survey_warnings: list[str]
    """Those of the warnings that no change of the fit would alter."""
    fit_warnings: dict[str, list[int]] = Field(default={})
    """Those that are about some fits, each text with its rows of the scenarios table."""
    advice: list[str]
    """Why most targets are left open, in the fits where they are."""
    fit_advice: dict[str, list[int]] = Field(default={})
    """Advice on open or rejected fits, each text with its rows of the scenarios table."""
    seconds: dict[str, float]
    """By stage."""
    files: list[str]
    """Every other file in the folder. A rerun replaces a folder only if it holds no more."""

    def upgraded(self) -> "Manifest":
        """Fill in the keys that an older format lacks, with the values that its run had."""
        if self.format_version > 2:
            return self
        model, inference = self.job.model, self.job.inference
        first = next(iter(self.directions), model.index.split("+")[0].strip())
        assumed = {
            name: "down" if model.bounds.get(name, model.box or (0, 1))[1] <= 0 else "up"
            for name in model.interval_columns
            if model.bins.get(name) != "auto" and name != first
        }
        has_check = any(REGIONS[name].check for name in inference.region)
        sections = {
            "model": model.model_copy(update={"directions": assumed | model.directions}),
            "inference": inference.model_copy(update={"check": not has_check}),
        }
        return self.model_copy(update={"job": self.job.model_copy(update=sections)})

    @property
    def model(self) -> Model:
        """The job's model, with the bins that the run applied."""
        return self.job.model.with_edges(self.columns.bin_edges)

    @property
    def applied_job(self) -> Job:
        """The job, with the bins that the run applied."""
        return self.job.model_copy(update={"model": self.model})

    @property
    def survey_design(self) -> SurveyDesign:
        """The design that the run's variances rest on."""
        return design_type(self.job.data).of(self.job.data, self.design.replicates)

    def stored_name(self, name: str) -> str:
        """Return what the output tables call a user's column."""
        return self.renamed_columns.get(name, name)


def package_versions() -> dict[str, str]:
    """Give the versions of bigms and of the libraries that this run used."""
    names = [*_PACKAGES, *(name for name in _OPTIONAL if name in sys.modules)]
    return {"bigms": __version__} | {name: metadata.version(name) for name in names}


def group_of(record: Manifest, row: Row) -> Row:
    """Give a row's values of model.by, under the user's own names."""
    return {name: row[record.stored_name(name)] for name in record.job.model.by}


def rows_of_fit(record: Manifest, table: pl.DataFrame, row: Row) -> pl.DataFrame:
    """Select the part of a table that belongs to a row of the scenarios table."""
    if "scenario" in table.columns:
        table = table.filter(scenario=row["scenario"])
    for name, value in group_of(record, row).items():
        table = table.filter(table.get_column(record.stored_name(name)).rename("") == value)
    return table
