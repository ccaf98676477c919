"""Checks a job against its sources, before any row is aggregated."""

from dataclasses import dataclass

from bigms.data.profiles import Profiler
from bigms.data.rows import RowPlan, plan_rows
from bigms.data.source import Source, Table
from bigms.errors import InputError
from bigms.job.model import Job
from bigms.job.scenarios import count_scenarios
from bigms.output.destination import check_destination
from bigms.output.tables import renames
from bigms.run.targets import TargetPlan, plan_targets
from bigms.solve.formula import Index, check_first_term, parse_index


@dataclass(frozen=True)
class Plan:
    job: Job
    survey: Table
    index: Index
    rows: RowPlan
    targets: TargetPlan
    n_scenarios: int
    output: str

    @property
    def renames(self) -> dict[str, str]:
        data = self.job.data
        design = [*data.strata, *data.cluster] if self.job.output.cluster_scores else []
        return renames([*self.rows.cells.values(), *self.targets.columns, *design])


def make_plan(job: Job, profiler: Profiler) -> Plan:
    if job.output.cluster_scores and not job.data.cluster:
        raise InputError("output.cluster_scores needs data.cluster. Set that, or leave this out.")
    n_scenarios = count_scenarios(job.inference)
    source = Source.open("data.source", job.data.source, job.data.csv)
    index = parse_index(job.model.index, [*source.columns, *job.data.derive])
    rows, survey = plan_rows(job.data, source, index.variables, job.model.cells, profiler)
    text_columns = {name for name, kind in rows.cell_schema.items() if not kind.is_numeric()}
    check_first_term(index, text_columns, survey.non_numbers)
    targets = plan_targets(job, source.columns, rows, index.variables, profiler)
    output = job.output.folder
    keep = [part.file.path for part in (*survey.parts, *targets.parts)]
    if isinstance(job.output.checkpoint, str):
        keep.append(job.output.checkpoint)
    check_destination(output, keep)
    return Plan(job, survey, index, rows, targets, n_scenarios, output)
