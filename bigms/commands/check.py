"""bigms check"""

from bigms.commands.options import (
    JobFile,
    Out,
    Overrides,
)
from bigms.commands.reporting import show
from bigms.output.observers import Observer


def check(job: JobFile, out: Out = None, overrides: Overrides = None) -> None:
    """Check a job against its data's columns and print the plan, without a full scan."""
    from bigms.data.profiles import profile_heads
    from bigms.job.load import load_job
    from bigms.pipeline.advice import plan_warnings
    from bigms.pipeline.describe import describe_plan, try_first_rows
    from bigms.pipeline.plan import make_plan

    plan = make_plan(load_job(job, overrides or [], out), profile_heads)
    try_first_rows(plan)
    show(describe_plan(plan))
    for warning in plan_warnings(plan):
        Observer().warn(warning)
