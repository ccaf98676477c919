"""The functions that make a Result."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bigms.api.frames import as_source, named_in, naming_frames, refuse_numeric_factors
from bigms.api.keys import Tree, plain, with_keys
from bigms.api.result import PathLike, Result
from bigms.api.scratch import Scratch
from bigms.errors import BigmsWarning, InputError
from bigms.job.load import read_tree, resolve_job
from bigms.job.model import Job
from bigms.model.saved import Saved
from bigms.output.destination import real_path
from bigms.pipeline.conclude import Outcome
from bigms.pipeline.executor import Executor, Threads
from bigms.pipeline.refit import refit_job
from bigms.pipeline.run import run_job
from bigms.storage import store_of

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE = 60


def run(
    job: PathLike | Mapping[str, Any],
    *,
    out: PathLike | None = None,
    client: "Client | None" = None,
    **keys: Any,
) -> Result:
    """Run a job file, or a mapping with the same sections.

    Further arguments override job keys, as in `tau=[0.1, 0.2]`. A mapping with no output folder
    gets a temporary one. With a Dask `client`, the work runs on its cluster.
    """
    tree = plain(job) if isinstance(job, Mapping) else read_tree(Path(job))
    scratch = Scratch()
    loaded = _job(with_keys(tree, keys), out, scratch)
    return _result(run_job(loaded, _executor(client)), [scratch])


def fit(
    data: Any,
    formula: str,
    *,
    targets: Any = None,
    out: PathLike | None = None,
    client: "Client | None" = None,
    **keys: Any,
) -> Result:
    """Fit `"outcome ~ index"` to a Polars, pandas, PyArrow or Dask frame, or to files.

    Further arguments are job keys without their sections: `weight`, `cluster`, `strata`, `tau`,
    `alpha`, `region`, `grid` and so on. `targets` is a frame or a path.
    """
    outcome, tilde, index = formula.partition("~") if "outcome" not in keys else ("", "~", formula)
    if not tilde:
        raise InputError('Write the formula as "outcome ~ age + sex", or pass outcome="...".')
    keys = {"outcome": outcome.strip().replace("`", '"'), "index": index.strip()} | keys
    tree, scratch = with_keys({"output": {"checkpoint": False}}, keys), _scratch(out, client)
    refuse_numeric_factors(data, keys["index"])
    with naming_frames(scratch.path):
        source = as_source(data, f"{scratch.path}/data", named_in(tree), client)
        tree["data"]["source"] = source
        job = _job(_with_targets(tree, targets, scratch, client), out, scratch)
        try:
            outcome_of_run = run_job(job, _executor(client))
        finally:
            # The rows are the user's, and nothing needs their copy any more.
            store_of(scratch.path).remove_folder(f"{scratch.path}/data")
    return _result(outcome_of_run, [scratch])


def load(path: PathLike) -> Result:
    """Open an output folder. Its formula is evaluated as Python, so trust it as you would a job."""
    return Result(Saved.open(os.fspath(path)))


def refit(
    saved: Saved,
    earlier: Sequence[Scratch],
    targets: Any,
    out: PathLike | None,
    client: "Client | None",
    keys: Mapping[str, Any],
) -> Result:
    tree = saved.manifest.job.model_dump(exclude_none=True)
    tree["output"] = {"breakdown_epsilon": tree["output"]["breakdown_epsilon"]}
    scratch = _scratch(out, client)
    with naming_frames(scratch.path):
        job = _job(_with_targets(with_keys(tree, keys), targets, scratch, client), out, scratch)
        outcome = refit_job(saved, job, _executor(client))
    # An earlier folder may hold the targets.
    return _result(outcome, [*earlier, scratch], stacklevel=4)


def _scratch(out: PathLike | None, client: "Client | None") -> Scratch:
    return Scratch(os.fspath(out) if out and client else None)


def _with_targets(tree: Tree, targets: Any, scratch: Scratch, client: "Client | None") -> Tree:
    if targets is not None:
        source = as_source(targets, f"{scratch.path}/targets", client=client)
        tree["targets"] = {**tree.get("targets", {}), "source": source, "grid": None}
    return tree


def _job(tree: Tree, out: PathLike | None, scratch: Scratch) -> Job:
    output = tree.setdefault("output", {})
    if isinstance(output, dict):
        output["path"] = os.fspath(out) if out else output.get("path", f"{scratch.path}/out")
    return resolve_job(tree)


def _executor(client: "Client | None") -> Executor:
    if client is None:
        return Threads()
    from bigms.pipeline.cluster import Cluster

    return Cluster(client, _PATIENCE)


def _result(outcome: Outcome, scratches: Sequence[Scratch], stacklevel: int = 3) -> Result:
    for message in outcome.manifest.warnings:
        warnings.warn(message, BigmsWarning, stacklevel=stacklevel)
    return Result(Saved(real_path(outcome.folder), outcome.manifest), scratches)
