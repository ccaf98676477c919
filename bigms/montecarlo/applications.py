"""The tables and counts of the paper's two applications, from runs on synthetic stand-ins."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import polars as pl

from bigms.job.load import load_job
from bigms.montecarlo import published
from bigms.montecarlo.published import EXACT, Compared, Comparison
from bigms.pipeline.run import run_job
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Executor
from bigms.runtime.text import describe_cell

CHECKOUT_JOBS = Path(__file__).parents[2] / "jobs"
_OVERRIDES = {
    "resumes": ["model.logit=true"],
    "resumes_interval": [],
    "marriage": ["model.logit=true", "inference.tau=[0.12, 0.11]"],
}
LOGIT_TOLERANCE = 0.01
_DESIGNS = ("fixed", "random")
_MARRIAGE_TAU, _OTHER_TAU = 0.12, 0.11
_LABELS = ("Ones", "Zeros", "Abstentions")


@dataclass(frozen=True)
class StandInRun:
    job: Path
    tables: dict[str, pl.DataFrame]

    def rows(self, table: str, **values: object) -> pl.DataFrame:
        """Select the rows of a table that have these values and the paper's α."""
        values |= {"alpha": 0.05}
        frame = self.tables[table]
        if not set(values) <= set(frame.columns) or (rows := frame.filter(**values)).is_empty():
            raise InputError(
                f"{self.job} gives no {table} with {describe_cell(values)}.",
                "Restore the job that comes with bigms.",
            )
        return rows

    def ends(self, table: str, **values: object) -> tuple[float | None, ...]:
        """Return the lower and upper bound in the row that has these values."""
        return self.rows(table, **values).select("lower", "upper").row(0)


class StandIns(NamedTuple):
    resumes: StandInRun
    resumes_interval: StandInRun
    marriage: StandInRun


def run_stand_ins(folder: Path, executor: Executor) -> StandIns:
    """Run the jobs on the synthetic stand-ins for the paper's applications."""
    jobs = [folder / f"{name}.toml" for name in StandIns._fields]
    for job in jobs:
        if not job.is_file():
            raise InputError(
                f"There is no {job}. The jobs and their synthetic data are in the jobs folder of a "
                "bigms checkout, not in the installed package.",
                "Give that folder with --jobs.",
            )
    with tempfile.TemporaryDirectory(prefix="bigms-paper-") as scratch:
        return StandIns(*(_run(job, Path(scratch, job.stem), executor) for job in jobs))


def _run(job: Path, out: Path, executor: Executor) -> StandInRun:
    run_job(load_job(job, _OVERRIDES[job.stem], str(out), checkpoint=False), executor)
    return StandInRun(job, {table.stem: pl.read_parquet(table) for table in out.glob("*.parquet")})


def application_tables(runs: StandIns) -> dict[int, Comparison]:
    """Compare the applications' tables, which are keyed by their numbers in the paper."""
    return {
        1: _resume_methods(runs.resumes, "Résumés: coefficients by method", 1),
        2: _resume_intervals(runs, "Résumés: GPA as a point and as an interval", 1),
        3: _marriage(runs.marriage),
        5: _resume_methods(runs.resumes, "Résumés: coefficients by method and ε", 3),
        6: _resume_intervals(runs, "Résumés: GPA as a point and as an interval, by ε", 3),
        7: _resume_labels(runs),
        8: _boundary_target(runs.resumes_interval),
    }


def _resume_rows(n_epsilons: int) -> list[tuple[str, str, int]]:
    """Each row's label, term and position in EPSILONS."""
    return [
        (f"ε = {epsilon:g}, {term}" if n_epsilons > 1 else term, term, position)
        for position, epsilon in enumerate(published.EPSILONS[:n_epsilons])
        for term in published.RESUME_LOGIT
    ]


def _ends(
    run: StandInRun, paper: Sequence[Sequence[float]], term: str, position: int, region: str
) -> list[Compared]:
    """Compare a term's bounds with the paper's, in the fixed design and the random one."""
    where = {"term": term, "epsilon": published.EPSILONS[position], "region": region}
    return [
        Compared(paper[position], run.ends("coefficients", design=d, **where)) for d in _DESIGNS
    ]


def _resume_methods(run: StandInRun, title: str, n_epsilons: int) -> Comparison:
    rows = {
        label: [
            Compared(
                published.RESUME_LOGIT[term], run.ends("logit", term=term), LOGIT_TOLERANCE, 3
            ),
            _ends(run, published.RESUME_SAMPLE[term], term, position, "sample")[0],
            *_ends(run, published.RESUME_REGION[term], term, position, "asymptotic"),
        ]
        for label, term, position in _resume_rows(n_epsilons)
    }
    return Comparison(title, ["Logit", "Sample", "Fixed", "Random"], rows)


def _resume_intervals(runs: StandIns, title: str, n_epsilons: int) -> Comparison:
    kinds = (
        (runs.resumes, published.RESUME_REGION),
        (runs.resumes_interval, published.RESUME_INTERVAL),
    )
    rows = {
        label: [
            figure
            for run, paper in kinds
            for figure in _ends(run, paper[term], term, position, "asymptotic")
        ]
        for label, term, position in _resume_rows(n_epsilons)
    }
    columns = [f"{kind}, {design}" for kind in ("Point", "Interval") for design in _DESIGNS]
    return Comparison(title, columns, rows)


def _marriage(run: StandInRun) -> Comparison:
    rows = {}
    for term, (logit, sample, region) in published.MARRIAGE.items():
        where = {"term": term, "tau": _MARRIAGE_TAU}
        rows[term] = [
            Compared(logit, run.ends("logit", **where), None),
            Compared(sample, run.ends("coefficients", region="sample", **where)),
            *(
                Compared(region, run.ends("coefficients", region="asymptotic", design=d, **where))
                for d in _DESIGNS
            ),
        ]
    return Comparison("Age of marriage: coefficients", ["Logit", "Sample", "Fixed", "Random"], rows)


def _resume_labels(runs: StandIns) -> Comparison:
    rows = {}
    for epsilon in published.EPSILONS:
        for kind, run in (("discrete", runs.resumes), ("interval", runs.resumes_interval)):
            for design in _DESIGNS:
                first, second = (
                    run.rows("targets", region="asymptotic", design=design, epsilon=value)["label"]
                    for value in (0.0, epsilon)
                )
                found = (*_count_labels(second), _count_changes(first, second))
                label = f"ε = {epsilon:g}, {kind} GPA, {design}"
                rows[label] = _counts(published.RESUME_LABELS[kind], found)
    return Comparison("Résumés: labels by ε", [*_LABELS, "Changed"], rows)


def _boundary_target(run: StandInRun) -> Comparison:
    rows = {}
    for epsilon, paper in zip(published.EPSILONS, published.BOUNDARY_TARGET, strict=True):
        target = run.rows("targets", design="fixed", epsilon=epsilon, gpa=3.2, top=0)
        width = (pl.col("upper") - pl.col("lower")).alias("width")
        found = target.select("lower", "upper", width, "label").row(0)
        rows[f"ε = {epsilon:g}"] = [
            Compared([one], [other], decimals=decimals)
            for one, other, decimals in zip(paper, found, (2, 2, 2, 0), strict=True)
        ]
    title = "Résumés: the index at GPA 3.2 with no top internship, GPA as an interval"
    return Comparison(title, ["Lower", "Upper", "Width", "Label"], rows)


def counts_in_text(runs: StandIns) -> list[Comparison]:
    """Compare the counts of labels that the paper gives in its text."""
    rows = {}
    for name, run, counts, where in (
        ("Résumés", runs.resumes, published.RESUME_COUNTS, {"epsilon": 0.0}),
        ("Marriage", runs.marriage, published.MARRIAGE_COUNTS, {"tau": _MARRIAGE_TAU}),
    ):
        logit = run.rows("targets", region="sample", design="fixed", **where)["logit_label"]
        tolerance = EXACT if run is runs.resumes else None
        rows[f"{name}, logit"] = _counts(counts["logit"], _count_labels(logit), tolerance)
        cases = {"sample": ("sample", "fixed")} | {d: ("asymptotic", d) for d in _DESIGNS}
        for case, (region, design) in cases.items():
            labels = run.rows("targets", region=region, design=design, **where)["label"]
            rows[f"{name}, {case}"] = _counts(counts[region], _count_labels(labels))
    return [Comparison("In the text: labels", _LABELS, rows), _marriage_targets(runs.marriage)]


def _marriage_targets(run: StandInRun) -> Comparison:
    sample = run.rows("targets", region="sample", design="fixed", tau=_MARRIAGE_TAU)
    n_pinned = sample.filter(lower=0, upper=0).height
    rows = {"Bounds of [0, 0], sample": _counts([published.MARRIAGE_PINNED_AT_ZERO], [n_pinned])}
    for design in _DESIGNS:
        before, after = (
            run.rows("targets", region="asymptotic", design=design, tau=tau)["label"]
            for tau in (_MARRIAGE_TAU, _OTHER_TAU)
        )
        rows[f"Label changes at τ = {_OTHER_TAU}, {design}"] = _counts(
            [published.MARRIAGE_CHANGED_BY_TAU], [_count_changes(before, after)], None
        )
    return Comparison("In the text: age of marriage", ["Targets"], rows)


def _count_labels(labels: pl.Series) -> tuple[int, int, int]:
    return int((labels == 1).sum()), int((labels == 0).sum()), labels.null_count()


def _count_changes(before: pl.Series, after: pl.Series) -> int:
    return int(before.ne_missing(after).sum())


def _counts(
    paper: Sequence[float], found: Sequence[float], tolerance: float | None = EXACT
) -> list[Compared]:
    return [Compared([one], [other], tolerance, 0) for one, other in zip(paper, found, strict=True)]
