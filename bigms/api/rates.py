"""Tables of rates, from Python."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import polars as pl

from bigms.api.frames import as_source, named_in
from bigms.api.jobs import PathLike, executor_of, with_keys
from bigms.job.load import load_source, rates_job
from bigms.pipeline.areas import AreaRequest, find_areas
from bigms.pipeline.rates import find_rates
from bigms.report.rate_table import RateTable
from bigms.results.saved import Saved
from bigms.runtime.errors import BigmsWarning, InputError
from bigms.runtime.progress import Observer
from bigms.runtime.scratch import Scratch
from bigms.runtime.tasks import Stages

if TYPE_CHECKING:
    from distributed import Client


def rates(
    rows: Any,
    outcome: str | Sequence[str],
    by: str | Sequence[str] | None = None,
    versus: Mapping[str, Any] | None = None,
    *,
    out: PathLike | Sequence[PathLike] | None = None,
    client: "Client | None" = None,
    **keys: Any,
) -> pl.DataFrame:
    """Estimate the outcome's rate in each group, with its interval. See docs/rates.md.

    Parameters
    ----------
    rows : frame, path or list of paths
        The survey, as for `fit`.
    outcome : str or list of str
        A 0/1 column or an SQL condition; a list means plausible values.
    by : str or list of str, optional
        The columns that make groups. Without them, there is one rate.
    versus : mapping, optional
        As in ``{"year": 2009}``: adds each group's difference from the one with that value.
    out : path or list of paths, optional
        Files to write too: .parquet, .csv, .md, .tex, or a chart as .svg or .html.
    client : distributed.Client, optional
        Runs the work on this Dask cluster.
    **keys
        Any key of a job's [data], such as `weight` or `cluster`; `alpha`; and the chart's `tau`.

    Examples
    --------
    >>> found = bigms.rates(
    ...     "jobs/data/nhanes_cholesterol.parquet", "HI_CHOL", by="RIAGENDR",
    ...     weight="WTMEC2YR", cluster="SDMVPSU", strata="SDMVSTRA",
    ... )
    >>> found["estimate"].round(3).to_list()
    [0.101, 0.123]
    """
    tree, paths = with_keys({}, {"outcome": outcome} | keys), listed(out)
    for key in keys.keys() - {*tree["data"], "alpha", "tau"}:
        if keys[key] is not None:
            raise InputError(f"{key!r} has no meaning for rates.", "Leave it out.")
    if not isinstance(versus, Mapping | None):
        raise InputError('Write versus as a mapping, as in versus={"year": 2009}.')
    near = paths[0] if paths and client else None
    with Scratch(near) as scratch:
        needs = named_in(tree | {"by": listed(by)})
        tree["data"]["source"] = as_source(rows, scratch, "data", needs, client)
        job, stages = rates_job(tree, listed(by)), Stages(executor_of(client), Observer())
        return finished(find_rates(job, versus or {}, paths, stages, near), paths)


def areas_of(
    saved: Saved,
    rows: Any,
    by: list[str],
    weight: str | None,
    scenario: int,
    survey: Any,
    paths: list[str],
    client: "Client | None",
) -> RateTable:
    """Do the work of `Result.areas`."""
    near, job = paths[0] if paths and client else None, saved.manifest.job
    needs = named_in(job.model_dump() | {"by": [*by, weight]})

    def files(data: Any, role: str) -> list[str]:
        return load_source(as_source(data, scratch, role, needs, client)).source

    with Scratch(near) as scratch:
        moved = None if survey is None else files(survey, "data")
        asked = AreaRequest(
            files(rows, "targets"), job.targets.csv, by, weight, scenario, moved, paths
        )
        return find_areas(saved, asked, Stages(executor_of(client), Observer()), near)


def listed(given: PathLike | Sequence[PathLike] | None) -> list[str]:
    """Make a list of distinct strings from one name or path, or from several."""
    each = [given] if isinstance(given, str | os.PathLike) else given or []
    return list(dict.fromkeys(os.fspath(item) for item in each))


def finished(table: RateTable, paths: list[str]) -> pl.DataFrame:
    """Write a table's files, and issue its warnings at the caller's caller."""
    table.write(paths)
    for message in table.warnings:
        warnings.warn(message, BigmsWarning, stacklevel=3)
    return table.frame
