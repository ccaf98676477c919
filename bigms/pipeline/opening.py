"""Opens a survey for passes that are no part of a run, such as those of rates and areas."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from bigms.job.schema import Job
from bigms.method.design import design_type
from bigms.pipeline.checks import with_design_weights
from bigms.pipeline.codes import refuse_labels_as_codes
from bigms.runtime.errors import InputError
from bigms.runtime.scratch import Scratch
from bigms.runtime.tasks import Stages
from bigms.sources.joins import JoinedSource
from bigms.sources.names import names_in
from bigms.sources.parts import keeping_rows
from bigms.sources.source import Table
from bigms.survey.checkpoint import TaskProfiler
from bigms.survey.driver import Driver
from bigms.survey.rows import RowPlan, plan_rows


@dataclass(frozen=True)
class Opened:
    """A survey that is ready to be read."""

    driver: Driver
    rows: RowPlan
    table: Table


def source_of(job: Job) -> JoinedSource:
    """Find a job's survey, and refuse keys of its design that do not go together."""
    if problems := list(design_type(job.data).refusals(job)):
        raise InputError("\n".join(problems))
    return JoinedSource.of_survey(job.data, names_in(job))


@contextmanager
def opened(
    job: Job,
    source: JoinedSource,
    variables: Sequence[str],
    stages: Stages,
    near: str | None,
    for_checks: Sequence[str] = (),
) -> Iterator[Opened]:
    """Plan how to read a survey's rows, with these covariates.

    Temporary files go beside `near`, a path that a cluster's workers can reach, if there is one.
    """
    with Scratch(near) as scratch, keeping_rows():
        with stages.stage("plan"):
            profiler = TaskProfiler(stages, None)
            rows, table = plan_rows(job.data, job.model, source, variables, profiler, for_checks)
        refuse_labels_as_codes(rows, table)
        if not table.n_rows:
            raise InputError("data.source has no rows.")
        rows.reader.work_in(scratch)
        driver = Driver(table.parts, stages, None, scratch, reads_again=bool(rows.replicates))
        yield Opened(driver, with_design_weights(driver, rows, job.model), table)
