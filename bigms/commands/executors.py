"""Chooses where a command's tasks run."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from bigms.errors import InputError

if TYPE_CHECKING:
    from bigms.pipeline.executor import Executor


def executor_for(
    workers: int | None, scheduler: str | None, threads: int | None, wait: float
) -> "AbstractContextManager[Executor]":
    if scheduler and (workers or threads):
        raise InputError("--scheduler cannot be combined with --workers or --threads.")
    if threads:
        os.environ.setdefault("POLARS_MAX_THREADS", str(threads))
    if workers is None and scheduler is None:
        from bigms.pipeline.executor import Threads

        return nullcontext(Threads(threads))
    from bigms.pipeline.cluster import local_cluster, remote_cluster

    return (
        local_cluster(workers, threads, wait) if workers else remote_cluster(str(scheduler), wait)
    )
