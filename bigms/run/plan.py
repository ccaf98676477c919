"""Checks a job against its sources, before any row is aggregated."""

from dataclasses import dataclass

from bigms.data.rows import RowPlan, plan_rows
from bigms.data.source import Source, Table
from bigms.errors import InputError
from bigms.job.model import Job
from bigms.job.scenarios import count_scenarios
from bigms.output.publish import check_destination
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


def make_plan(job: Job, head_only: bool = False) -> Plan:
    """With `head_only`, a CSV column's type is judged by the start of its file."""
    if job.output.cluster_scores and not job.data.cluster:
        raise InputError("output.cluster_scores needs data.cluster. Set that, or leave this out.")
    n_scenarios = count_scenarios(job.inference)
    source = Source.open("data.source", job.data.source)
    index = parse_index(job.model.index, [*source.columns, *job.data.derive])
    rows, survey = plan_rows(job.data, source, index.variables, job.model.cells, head_only)
    text_columns = {name for name, kind in rows.cell_schema.items() if not kind.is_numeric()}
    check_first_term(index, text_columns, survey.non_numbers)
    targets = plan_targets(job, source.columns, rows.cell_schema, index.variables, head_only)
    output = job.output.path or "out"
    check_destination(output, [part.file.path for part in (*survey.parts, *targets.parts)])
    return Plan(job, survey, index, rows, targets, n_scenarios, output)
