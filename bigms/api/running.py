"""The functions that make a Result."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from bigms.api.frames import as_source, named_in, refuse_numeric_factors, with_targets
from bigms.api.jobs import PathLike, executor_of, job_of, plain, scratch_for, with_keys
from bigms.api.result import Result, result_of
from bigms.job.load import read_tree
from bigms.job.schema import RegionName
from bigms.pipeline.run import run_job
from bigms.results.saved import Saved
from bigms.runtime.errors import InputError
from bigms.runtime.scratch import Scratch
from bigms.runtime.storage import store_of
from bigms.sources.files import FRAME_FOLDER

if TYPE_CHECKING:
    from distributed import Client


def run(
    job: PathLike | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    client: "Client | None" = None,
    **keys: Any,
) -> Result:
    """Run a job.

    Parameters
    ----------
    job : path or mapping
        A job file, or a mapping with the same sections.
    out : path or s3:// URL, optional
        The output folder, in place of the job's. A mapping that names none gets a temporary one.
    client : distributed.Client, optional
        Runs the work on this Dask cluster.
    **keys
        Job keys to override, without their sections.

    Examples
    --------
    >>> result = bigms.run("jobs/cholesterol.toml", tau=[0.1, 0.15])
    >>> result.scenarios["tau"].to_list()
    [0.1, 0.15]
    """
    tree = plain(job) if isinstance(job, Mapping) else read_tree(Path(job))
    scratch = Scratch()
    loaded = job_of(with_keys(tree, keys), out, scratch)
    return result_of(run_job(loaded, executor_of(client)), [scratch])


def fit(
    data: Any,
    formula: str,
    *,
    weight: str | float | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    where: str | None = None,
    by: str | Sequence[str] | None = None,
    tau: float | Literal["mean"] | Sequence[float | Literal["mean"]] | None = None,
    alpha: float | Sequence[float] | None = None,
    region: RegionName | Sequence[RegionName] | None = None,
    targets: Any = None,
    out: PathLike | None = None,
    client: "Client | None" = None,
    **keys: Any,
) -> Result:
    """Find for whom the chance of an outcome is above a threshold.

    Parameters
    ----------
    data : frame, path or list of paths
        The survey: a Polars, pandas, PyArrow or Dask frame, or any source that a job takes.
    formula : str
        As in ``"outcome ~ age + C(region)"``. The outcome is a 0/1 column or an SQL condition.
        Unless the region is "flexible", the first term must be numeric, and sets the index's unit.
    weight : str, optional
        The column or SQL expression with the survey weight.
    cluster, strata : str or list of str, optional
        The columns that identify the primary sampling units, and their strata.
    where : str, optional
        An SQL condition for a subpopulation. The other rows' clusters stay in the design.
    by : str or list of str, optional
        Columns whose every combination gets a fit of its own.
    tau : float, "mean" or a list, default 0.5
        The threshold.
    alpha : float or a list, default 0.05
        One minus the confidence level, which holds for all labels together.
    region : str or a list, default "guarded"
        The confidence region. "flexible" suits raw covariates; docs/models.md compares them.
    targets : frame or path, optional
        The rows to label. By default, the survey's own combinations of the covariates.
    out : path or s3:// URL, optional
        The output folder. By default it is temporary, and lasts as long as the result.
    client : distributed.Client, optional
        Runs the work on this Dask cluster.
    **keys
        Any other job key, without its section, such as `replicates`, `bins` or `grid`.

    Raises
    ------
    InputError
        If the arguments or the data are wrong. A rejected model is a warning and a result.

    Examples
    --------
    >>> result = bigms.fit(
    ...     "jobs/data/nhanes_cholesterol.parquet",
    ...     "HI_CHOL ~ older + C(RIAGENDR)",
    ...     derive={"older": "agecat IN ('(39,59]', '(59,Inf]')"},
    ...     weight="WTMEC2YR", cluster="SDMVPSU", strata="SDMVSTRA", tau=0.1,
    ... )
    >>> result.targets.select("older", "RIAGENDR", "label").rows()
    [(0, 1, 0), (0, 2, 0), (1, 1, 1), (1, 2, 1)]
    """
    keys |= {"weight": weight, "cluster": cluster, "strata": strata, "where": where, "by": by}
    keys |= {"tau": tau, "alpha": alpha, "region": region}
    outcome, tilde, index = formula.partition("~") if "outcome" not in keys else ("", "~", formula)
    if not tilde:
        raise InputError('Write the formula as "outcome ~ age + sex", or pass outcome="...".')
    keys = {"outcome": outcome.strip().replace("`", '"'), "index": index.strip()} | keys
    tree, scratch = with_keys({"output": {"checkpoint": False}}, keys), scratch_for(out, client)
    refuse_numeric_factors(data, keys["index"])
    tree["data"]["source"] = as_source(data, scratch.path, "data", named_in(tree), client)
    job = job_of(with_targets(tree, targets, scratch, client), out, scratch)
    try:
        finished = run_job(job, executor_of(client))
    finally:
        # The rows are the user's, and nothing needs their copy any more.
        store_of(scratch.path).remove_folder(f"{scratch.path}/data{FRAME_FOLDER}")
    return result_of(
        finished, [scratch], data if job.data.source[0].endswith(FRAME_FOLDER) else None
    )


def load(path: PathLike, *, trust: bool = False) -> Result:
    """Open an output folder.

    Parameters
    ----------
    path : path or s3:// URL
        A folder that a run or `Result.save` wrote.
    trust : bool, default False
        Lets its formula run Python beyond the safe set, when it predicts or refits.

    Examples
    --------
    >>> bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top").save("out/resumes")
    >>> bigms.load("out/resumes").targets.height
    12
    """
    return Result(Saved.open(os.fspath(path), trust))
