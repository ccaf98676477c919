"""Refuses keys that are each valid but do not go together."""

from collections.abc import Iterator

from bigms.errors import InputError
from bigms.job.model import Job


def check_combinations(job: Job) -> None:
    if problems := list(_problems(job)):
        raise InputError("\n".join(problems))


def _problems(job: Job) -> Iterator[str]:
    data, model = job.data, job.model
    if job.output.cluster_scores and not data.cluster:
        yield "output.cluster_scores needs data.cluster. Set that, or leave this out."
    if data.replicates:
        if data.cluster or data.strata:
            yield "data.replicates stands in for data.cluster and data.strata. Remove those."
        if "finite" in job.inference.region:
            yield 'inference.region "finite" needs the clusters, which data.replicates hides.'
        if "fixed" in job.inference.design:
            yield 'inference.design "fixed" is not defined with data.replicates. Use "random".'
    for name in model.bins.keys() & model.intervals.keys():
        yield f"{name!r} is in both model.bins and model.intervals. Keep one."
    if model.interval_columns:
        if job.targets.grid is None and not job.targets.source:
            yield (
                "With model.intervals or model.bins, cells are not points, so they cannot be the "
                "targets. Set targets.grid or targets.source."
            )
        if model.logit:
            yield "model.logit needs exact values, which model.intervals and model.bins lack."
    if job.decision.rule == "abstain" and min(job.decision.costs.abstention_regrets) < 0:
        yield (
            "decision.costs: abstaining must cost at least true_positive when 1 is right, and "
            "true_negative when 0 is. Raise abstain, or abstain_positive or abstain_negative."
        )
