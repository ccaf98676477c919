"""Tables of rates, from Python."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import polars as pl

from bigms.api.frames import as_source, named_in
from bigms.api.jobs import PathLike, listed, stages_of, warn_of, with_keys
from bigms.job.load import rates_job
from bigms.pipeline.rates import find_rates
from bigms.runtime.errors import InputError
from bigms.runtime.scratch import Scratch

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
        table = find_rates(
            rates_job(tree, listed(by)), versus or {}, paths, stages_of(client), near
        )
    table.write(paths)
    warn_of(table.warnings)
    return table.frame
