"""Tries a change of the job on the run's own sums, so that advice can say what it would do."""

import json
import shlex
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from bigms.job.formula import parse_index
from bigms.job.index import Index
from bigms.method.fits import Fit, Fitted, fit_scenarios, run_in_turn
from bigms.method.groups import make_groups
from bigms.method.labels import SHARES, weigh_cells
from bigms.method.scenarios import REGIONS
from bigms.report.wording import SETTING_NAMES
from bigms.runtime.errors import InputError

# A trial costs what a small fit does, so a run makes few, and none on many cells.
_MOST_TRIALS, _MOST_CELLS = 30, 5_000
_BY_DATA = [place for place, name in enumerate(SHARES) if name.startswith("share_by_")]


class Change(NamedTuple):
    """A new value for one job key."""

    section: str
    key: str
    value: Any

    @property
    def lines(self) -> str:
        """What follows a step of advice: the line to paste, and the command to run instead."""
        value = json.dumps(self.value, ensure_ascii=False)
        setting = shlex.quote(f"{self.section}.{self.key}={value}")
        return f"\n  {self.key} = {value}  # in [{self.section}]\n  bigms run JOB --set {setting}"


class Outcome(NamedTuple):
    """What a change would do to one fit."""

    is_possible: bool
    """False if the job would be refused, or its model rejected."""
    share: float = 0.0
    """Of the population, that the data would label. A binned cell counts only if all of it is."""


@dataclass
class Trials:
    """The trials of one run."""

    fitted: Fitted
    index: Index
    n_left: int = _MOST_TRIALS

    def outcome(self, fit: Fit, change: Change) -> Outcome | None:
        """Refit with the change. None if that needs the rows, or would take too long."""
        fitted, group = self.fitted, self.fitted.groups[fit.group]
        job, row = fitted.job, fit.scenario.row
        keys: dict[str, dict[str, Any]] = {"model": {"on_conflict": "report"}}
        keys["inference"] = {key: [row[key]] for key in SETTING_NAMES}
        if fit.scenario.tau_error:
            keys["inference"]["tau"] = ["mean"]
        is_listed = change.section == "inference"
        keys[change.section][change.key] = [change.value] if is_listed else change.value
        job = job.model_copy(
            update={n: getattr(job, n).model_copy(update=k) for n, k in keys.items()}
        )
        region = REGIONS[job.inference.region[0]]
        if (
            region.needs_rows
            or group.is_pooled
            or not self.n_left
            or len(fitted.cells) > _MOST_CELLS
        ):
            return None
        if any(region.refusals(type(group.design), job.data)):
            return Outcome(False)
        self.n_left -= 1
        try:
            if change.section == "model":
                index = self.index
                if change.key == "index":
                    index = parse_index(
                        change.value, [*fitted.cells.columns, *index.variables], index.is_trusted
                    )
                evidence = fitted.cells, fitted.moments, group.design
                (group,), _ = make_groups(job.model, index, *evidence, only=[fit.group])
            group = replace(group, span=slice(0, group.moments.n_cells))
            fits = fit_scenarios(job, [group], run_in_turn, [fit.scenario.tau_error])
        except InputError:
            return Outcome(False)
        (tried,) = Fitted.of(job, group.cells, group.moments, [group], fits, {}, {}).fits
        (weights,) = weigh_cells(group, [tried], job)
        return Outcome(tried.status == "ok", weights[_BY_DATA].sum() / group.moments.total_weight)
