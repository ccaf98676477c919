"""The text of bigms power."""

import math
from collections.abc import Iterator

from bigms.diagnose.power import Estimate, Power, Shares
from bigms.diagnose.wording.common import notes, scenario_line, truth_text, wrapped
from bigms.model.fitted import Fitted
from bigms.solve.decisions import never_abstains
from bigms.text import aligned, count


def describe_power(fitted: Fitted, power: Power) -> str:
    n_rows = float(fitted.moments.n_rows.sum())
    rows = [
        ("Sample", "rows", "targets open", "population open", "cells signed", "rejected"),
        _row("this run", f"{n_rows:,.0f}", power.observed),
        *(_row(f"x {k:g}", f"{k * n_rows:,.0f}", shares) for k, shares in power.by_factor.items()),
        _row("unlimited", "", power.floor),
    ]
    scenario = fitted.by_scenario[power.scenario][0].scenario
    lines = [scenario_line(fitted, scenario, for_one_group=False), ""]
    lines += [*aligned(rows, numbers=True), "", *wrapped(_floor(power))]
    return "\n".join([*lines, *notes("Assumptions", list(_assumptions(fitted, power)))])


def _row(name: str, n_rows: str, shares: Shares) -> tuple[str, ...]:
    return name, n_rows, *map(_share, shares)


def _share(estimate: Estimate) -> str:
    if math.isnan(estimate.value):
        return "-"
    error = "" if math.isnan(estimate.error) else f" ({100 * estimate.error:.1f})"
    return f"{estimate.value:.1%}{error}"


def _floor(power: Power) -> str:
    rejected = power.floor.rejected.value
    if not rejected:
        return (
            "The last row is the floor: the true signs leave that much open, however large the "
            "sample. Only other cells or stronger assumptions lower it."
        )
    where = "" if rejected == 1 else " in some groups"
    cause = "" if power.truth.source else " Noise in the estimates may be the cause, not the model."
    return (
        f"The means taken as true fit no coefficients{where}, so a large enough sample rejects "
        f"the model there, and leaves no floor.{cause}"
    )


def _assumptions(fitted: Fitted, power: Power) -> Iterator[str]:
    job = fitted.job
    yield truth_text(power.truth)
    if not power.truth.source:
        yield (
            "Noise sets the estimates further from tau than the truth, on average, so the plug-in "
            "tends to promise too many signs, and too many rejections."
        )
    units = "clusters of the same sizes" if job.data.cluster else "rows"
    yield (
        f"A larger sample has more {units}, with the same weights, design effects and cells. "
        "Tau stays as it is."
    )
    yield (
        f"Each factor has {power.draws:,} simulated surveys (seed {power.seed}), with standard "
        "errors in brackets, in points. The open shares are over the fits that are not rejected."
    )
    if job.data.cluster or job.data.replicates:
        yield (
            "Cells are drawn independently. Where they share clusters, real surveys vary more "
            "from one to the next, and the shares can differ by more than the errors shown."
        )
    if power.n_sampled < power.n_targets:
        yield (
            f"The targets are a random {power.n_sampled:,} of {power.n_targets:,}, which adds a "
            f"standard error of up to {50 / math.sqrt(power.n_sampled):.1f} points."
        )
    else:
        yield f"The run has {count(power.n_targets, 'target')} that can be scored."
    if never_abstains(job.decision):
        yield "This job labels an open target by a draw or by its costs, and does not abstain."
    if job.model.on_conflict != "report":
        yield "A fit whose signs conflict counts as rejected: model.on_conflict is not applied."
