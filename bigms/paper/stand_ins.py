"""Runs the jobs on the synthetic stand-ins, and looks results up in their output."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import polars as pl

from bigms.errors import InputError
from bigms.job.load import load_job
from bigms.pipeline.executor import Executor
from bigms.pipeline.run import run_job
from bigms.text import describe_cell

CHECKOUT_JOBS = Path(__file__).parents[2] / "jobs"
_OVERRIDES = {
    "resumes": ["model.logit=true"],
    "resumes_interval": [],
    "marriage": ["model.logit=true", "inference.tau=[0.12, 0.11]"],
}


@dataclass(frozen=True)
class Output:
    job: Path
    tables: dict[str, pl.DataFrame]

    def rows(self, table: str, **values: object) -> pl.DataFrame:
        """At the paper's α."""
        values |= {"alpha": 0.05}
        frame = self.tables[table]
        if not set(values) <= set(frame.columns) or (rows := frame.filter(**values)).is_empty():
            raise InputError(
                f"{self.job} gives no {table} with {describe_cell(values)}. "
                "Restore the job that comes with bigms."
            )
        return rows

    def ends(self, table: str, **values: object) -> tuple[float | None, ...]:
        return self.rows(table, **values).select("lower", "upper").row(0)


class StandIns(NamedTuple):
    resumes: Output
    resumes_interval: Output
    marriage: Output


def run_stand_ins(folder: Path, executor: Executor) -> StandIns:
    jobs = [folder / f"{name}.toml" for name in StandIns._fields]
    for job in (job for job in jobs if not job.is_file()):
        raise InputError(
            f"There is no {job}. The jobs and their synthetic data are in the jobs folder of a "
            "bigms checkout, not in the installed package. Give that folder with --jobs."
        )
    with tempfile.TemporaryDirectory(prefix="bigms-paper-") as scratch:
        return StandIns(*(_run(job, Path(scratch, job.stem), executor) for job in jobs))


def _run(job: Path, out: Path, executor: Executor) -> Output:
    run_job(load_job(job, _OVERRIDES[job.stem], str(out), checkpoint=False), executor)
    return Output(job, {table.stem: pl.read_parquet(table) for table in out.glob("*.parquet")})
