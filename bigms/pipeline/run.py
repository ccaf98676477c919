"""A whole run, from a job to a published folder."""

import threading
from dataclasses import replace

from bigms.inference.logit import Spread
from bigms.job.model import Job
from bigms.model.fitted import Fitted
from bigms.output.observers import Observer
from bigms.output.publish import publishing
from bigms.pipeline.checkpoint import checkpoint_root
from bigms.pipeline.conclude import Draft, Outcome, conclude
from bigms.pipeline.executor import Executor, Threads
from bigms.pipeline.plan import make_plan
from bigms.pipeline.profiler import TaskProfiler
from bigms.pipeline.quantiles import quantile_edges
from bigms.pipeline.record import start_manifest
from bigms.pipeline.stages import Stages
from bigms.pipeline.survey import aggregate
from bigms.report import library


def run_job(
    job: Job, executor: Executor | None = None, observer: Observer | None = None
) -> Outcome:
    stages = Stages(executor or Threads(), observer or Observer())
    with stages.stage("plan"):
        profiler = TaskProfiler(stages, checkpoint_root(job.output))
        plan = make_plan(job, profiler)
    with publishing(plan.output) as staging:
        # Packing needs no lock, so it can use a core that would stand idle.
        threading.Thread(target=library.packed_plotly).start()
        profiler.save()
        plan = replace(plan, rows=plan.rows.with_edges(quantile_edges(plan, stages)))
        survey = aggregate(plan, stages, staging)

        def spreads(fitted: Fitted) -> list[Spread]:
            from bigms.pipeline.logit import logit_spreads

            return logit_spreads(plan.rows, survey, stages, fitted)

        record = start_manifest(plan, survey)
        draft = Draft(record, plan.index, survey.cells, survey.moments, plan.targets, spreads)
        return conclude(draft, stages, staging)
