"""What `bigms check` prints."""

import math

from bigms.data.parts import Piece
from bigms.data.screen import screen
from bigms.data.source import Table
from bigms.data.types import type_name
from bigms.pipeline.checkpoint import checkpoint_root
from bigms.pipeline.plan import Plan
from bigms.text import aligned, count

_TRIAL_ROWS = 10_000


def try_first_rows(plan: Plan) -> None:
    """Raise what the start of the survey already shows to be wrong."""
    part = plan.survey.parts[0]
    piece = Piece(part, 0, min(part.n_rows, _TRIAL_ROWS))
    for rows in plan.rows.batches(piece):
        screen(rows, plan.rows, piece)


def describe_plan(plan: Plan) -> str:
    data, model = plan.job.data, plan.job.model
    cells = (f"{name} ({type_name(kind)})" for name, kind in plan.rows.cell_schema.items())
    settings = (f"{name} {', '.join(map(str, values))}" for name, values in plan.job.inference)
    lines = [
        ["Source", _size(plan.survey)],
        ["Reads", ", ".join(plan.rows.reader.schema)],
        ["Outcome", data.outcome],
        ["Where", data.where or "all rows"],
        ["Weight", data.weight or "none"],
        *_design(plan),
        ["Index", f"{model.index}; {plan.index.first_term} has the coefficient {model.scale}"],
        ["Cells", ", ".join(cells)],
        *([["A fit for each", ", ".join(model.by)]] if model.by else []),
        ["Scenarios", f"{plan.n_scenarios:,}: {'; '.join(settings)}"],
        ["Targets", _targets(plan)],
        ["Output", plan.output],
        ["Checkpoint", checkpoint_root(plan.job.output) or "off"],
    ]
    closing = "The job fits the data's columns. Only a run checks every row, and the terms."
    return "\n".join([*aligned(lines), "", closing])


def _design(plan: Plan) -> list[list[str]]:
    data, names = plan.job.data, list(plan.rows.replicates.values())
    if data.replicates:
        scale = data.replicates.scale_for(len(names))
        return [["Replicates", f"{len(names)}, from {names[0]} to {names[-1]}; scale {scale:.6g}"]]
    return [
        ["Clusters", ", ".join(data.cluster) or "each row is its own"],
        ["Strata", ", ".join(data.strata) or "none"],
    ]


def _size(table: Table) -> str:
    megabytes = sum(part.file.size for part in table.parts) / 1e6
    size = f"{count(len(table.parts), 'file')}, {megabytes:,.1f} MB"
    is_counted = all(part.dialect is None for part in table.parts)
    return f"{size}, {count(table.n_rows, 'row')}" if is_counted else size


def _targets(plan: Plan) -> str:
    targets = plan.targets
    if targets.table:
        return f"a table: {_size(targets.table)}"
    if targets.are_cells:
        return "the observed cells"
    points = math.prod(len(axis) for axis in targets.axes.values() if axis is not None)
    observed = ", ".join(name for name, axis in targets.axes.items() if axis is None)
    return f"a grid of {count(points, 'point')}" + (observed and f", by each observed {observed}")
