"""Checks a job against its sources, before any row is aggregated."""

from dataclasses import dataclass
from functools import cached_property

from bigms.data.conform import family_of
from bigms.data.profiles import Profiler
from bigms.data.rows import RowPlan, plan_rows
from bigms.data.source import Source, Table
from bigms.errors import InputError
from bigms.formula.index import Index, check_first_term, parse_index
from bigms.formula.intervals import check_interval_terms
from bigms.job.model import Job
from bigms.job.rules import check_combinations
from bigms.job.scenarios import count_scenarios
from bigms.output.destination import check_destination
from bigms.output.tables import renames
from bigms.pipeline.recipe import Vocabulary
from bigms.pipeline.targets import TargetPlan, plan_targets
from bigms.text import level_text


@dataclass(frozen=True)
class Plan:
    job: Job
    survey: Table
    index: Index
    rows: RowPlan
    vocabulary: Vocabulary
    targets: TargetPlan
    titles: dict[str, str]
    """The variable labels of the columns that were read."""
    n_scenarios: int
    output: str

    @cached_property
    def renames(self) -> dict[str, str]:
        data = self.job.data
        design = [*data.strata, *data.cluster] if self.job.output.cluster_scores else []
        return renames(
            [*self.rows.cells.values(), *self.targets.columns, *design], self.job.model.by
        )

    @property
    def value_labels(self) -> dict[str, dict[str, str]]:
        return {
            name: {level_text(code): label for code, label in labels.items()}
            for name, labels in self.survey.value_labels.items()
            if name in self.rows.cells.values() and name not in self.job.data.derive
        }


def make_plan(job: Job, profiler: Profiler) -> Plan:
    check_combinations(job)
    n_scenarios = count_scenarios(job.inference)
    source = Source.open("data.source", job.data.source, job.data.csv)
    known = [*source.columns, *job.data.derive, *job.model.intervals]
    index = parse_index(job.model.index, known)
    check_interval_terms(job.model, index)
    rows, survey = plan_rows(job.data, job.model, source, index.variables, profiler)
    if not survey.n_rows:
        raise InputError("data.source has no rows.")
    text_columns = {name for name, kind in rows.cell_schema.items() if not kind.is_numeric()}
    check_first_term(index, text_columns, survey.non_numbers)
    types = {name: family_of(kind) for name, kind in rows.reader.plain_schema.items()}
    words = Vocabulary(source.columns, types, rows.cell_schema, index.variables)
    targets = plan_targets(job, words, profiler)
    output = job.output.folder
    keep = [part.file.path for part in (*survey.parts, *targets.parts)]
    if isinstance(job.output.checkpoint, str):
        keep.append(job.output.checkpoint)
    check_destination(output, keep)
    titles = {name: title for name, title in source.titles.items() if name in types}
    return Plan(job, survey, index, rows, words, targets, titles, n_scenarios, output)
