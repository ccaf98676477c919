"""Finds what a diagnostic is about: the run, the scenario, and the target that a user types."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from bigms.job.load import load_job
from bigms.job.schema import Job
from bigms.method.fits import Fit, Fitted
from bigms.method.intervals import with_stand_ins
from bigms.method.placing import positions_in
from bigms.results.saved import Saved
from bigms.results.tables import TARGETS
from bigms.results.variables import SurveyVariables, variable_query
from bigms.runtime.arrays import Floats
from bigms.runtime.destination import MANIFEST
from bigms.runtime.errors import InputError
from bigms.runtime.storage import store_of
from bigms.runtime.text import describe_cell, describe_level, first_line, listing, suggest
from bigms.sources.text_values import TextProfile, parse
from bigms.sql.expressions import Derived
from bigms.sql.types import without_codes


def open_run(path: str, trust: bool = False) -> Saved:
    """Open the run in a folder, or in the output folder of a job file."""
    if not Path(path).is_file():
        return Saved.open(path, trust)
    job = load_job(Path(path))
    folder = job.output.folder
    if store_of(folder).stat(f"{folder}/{MANIFEST}") is None:
        raise InputError(
            f"{path} has no output in {folder}.",
            f"Run it first, with: bigms run {path}. If it ran with --out, give that folder.",
        )
    saved = Saved.open(folder, trust)
    ran = saved.manifest.job
    changed = [f"[{name}]" for name, now in job if name != "output" and now != getattr(ran, name)]
    if changed:
        raise InputError(
            f"{path} differs from the job that wrote {folder}, in {', '.join(changed)}.",
            "Run it again, or give that folder to ask about the earlier run.",
        )
    return saved


def fits_in(fitted: Fitted, scenario: int) -> list[Fit]:
    """Return a scenario's fits, one for each group."""
    n = len(fitted.by_scenario)
    if not 0 <= scenario < n:
        known = "only scenario 0" if n == 1 else f"scenarios 0 to {n - 1}"
        raise InputError(f"--scenario {scenario}: the run has {known}.")
    return fitted.by_scenario[scenario]


@dataclass(frozen=True)
class Target:
    """One point that a user asks about, placed in its group."""

    values: dict[str, Any]
    """Its values of model.by and of the index's variables."""
    group: int
    regressors: Floats
    row: pl.DataFrame
    """The same values, and any that place it in a cell."""
    lacks_id: bool
    """Whether its random draw depends on a decision.id that was not given."""


def parse_pairs(pairs: Sequence[str]) -> dict[str, str]:
    """Read NAME=VALUE arguments, and refuse a name with two values."""
    given: dict[str, str] = {}
    for pair in pairs:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not (name and value):
            raise InputError(f"{pair!r}: write NAME=VALUE with no spaces, as in age=40.")
        if given.setdefault(name, value) != value:
            raise InputError(f"{name!r} is given two values.", "Name one target at a time.")
    return given


def texts_of(values: Mapping[str, object]) -> dict[str, str]:
    """Write Python values as a user would type them."""
    for name, value in values.items():
        if value is None or value != value:
            raise InputError(f"The target has no value for {name!r}.", "Give one.")
    return {n: str(v).lower() if isinstance(v, bool) else str(v) for n, v in values.items()}


def find_target(saved: Saved, given: Mapping[str, str]) -> Target:
    """Find a target among all the groups."""
    return _placed(saved, saved.fitted, *_row_of(saved, given))


def find_target_and_fits(saved: Saved, given: Mapping[str, str]) -> tuple[Fitted, Target]:
    """Find a target, and solve only the fits that it needs."""
    row, wanted = _row_of(saved, given)
    fitted = saved.fitted_for(row)
    return fitted, _placed(saved, fitted, row, wanted)


def _row_of(saved: Saved, given: Mapping[str, str]) -> tuple[pl.DataFrame, list[str]]:
    """The target's values, and the names of those that it must have."""
    job, survey = saved.manifest.applied_job, SurveyVariables.of(saved)
    key = job.decision.id
    derived = Derived.parse(job.data.derive, saved.manifest.columns.names)
    wanted = survey.names
    if key and key not in wanted and derived.towards([key], given)[1] <= given.keys():
        wanted.append(key)
    _check_names(job, derived, wanted, given)

    steps, needed = derived.towards(wanted, given)
    needed |= given.keys() & job.model.cells
    row = pl.DataFrame([_typed(saved, name, given[name]) for name in sorted(needed)])
    decision = job.decision.model_copy(update={"id": key if key in wanted else None})
    job = job.model_copy(update={"decision": decision})
    query = variable_query(job, "The target", steps, row.schema, survey, {})
    try:
        row = query.values_of(row.lazy()).collect()
    except pl.exceptions.PolarsError as error:
        raise InputError(f"data.derive fails on this target: {first_line(error)}.") from None
    values = row.row(0, named=True)
    for name in wanted:
        if values[name] is None:
            raise InputError(
                f"The target has no value for {name!r}: what was given counts as no answer, is not "
                "of the survey's type, or data.derive makes nothing of it.",
                "Give another value.",
            )
    return row, wanted


def _placed(saved: Saved, fitted: Fitted, row: pl.DataFrame, wanted: list[str]) -> Target:
    values, key, survey = row.row(0, named=True), fitted.job.decision.id, SurveyVariables.of(saved)
    number = int(positions_in(fitted.keys, row)[0])
    if number == len(fitted.groups):
        given = describe_cell({name: values[name] for name in fitted.job.model.by}, fitted.labels)
        known = (describe_cell(keys, fitted.labels) for keys in saved.keys.iter_rows(named=True))
        raise InputError(
            f"The survey has no group {given}. It has {listing(known, separator='; ')}."
        )
    group = fitted.groups[number]
    matrix, scorable = group.regressors.evaluate(row)
    if not scorable[0]:
        raise InputError(_why_unscorable(saved, fitted, number, row))
    lacks_id = bool(key) and key not in wanted
    return Target({name: values[name] for name in survey.names}, number, matrix[0], row, lacks_id)


def _check_names(job: Job, derived: Derived, wanted: list[str], given: Mapping[str, str]) -> None:
    steps, needed = derived.towards(wanted, given)
    all_steps = derived.towards(wanted)[0].steps
    usable = [*wanted, *(name for _, expression in all_steps for name in expression.reads)]
    # A column that only splits cells says which of them is the target's own.
    for name in (n for n in given if n not in needed and n not in job.model.cells):
        if name not in usable:
            raise InputError(f"The model takes nothing from {name!r}.", suggest(name, usable))
        raise InputError(f"{name!r} is given along with what is derived from it.", "Give only one.")
    missing = []
    for name in wanted:
        if absent := sorted(steps.towards([name], given)[1] - given.keys()):
            missing.append(name if absent == [name] else f"{name} (or {', '.join(absent)})")
    if missing:
        raise InputError(
            f"The target needs a value for {listing(missing, most=30)}.",
            "Write NAME=VALUE for each.",
        )


def _typed(saved: Saved, name: str, text: str) -> pl.Series:
    """The value as the survey's column would hold it. A value label stands for its code."""
    data, survey = saved.manifest.job.data, SurveyVariables.of(saved)
    kind = survey.point_types[name] if name in (*survey.names, *survey.model.cells) else None
    labels = saved.manifest.columns.value_labels.get(name, {})
    codes = [code for code, label in labels.items() if label.lower() == text.lower()]
    if len(codes) == 1 and text not in labels:
        text = codes[0]
    if kind is None and name == saved.manifest.job.decision.id:
        # A draw differs between the number 007 and the text "007".
        stored = saved.read(saved.files_of(TARGETS)[0]).schema
        in_table = stored.get(saved.manifest.stored_name(name), pl.String())
        kind = in_table if in_table.is_numeric() or in_table == pl.Boolean else pl.String()
    values = pl.Series("text", [text])
    is_text = (
        saved.manifest.columns.types.get(name) == "text" if kind is None else not _is_number(kind)
    )
    found = pl.String() if is_text else TextProfile.of(values, []).kind()
    if found == pl.String and not is_text:
        if kind is not None:
            hint = suggest(text, labels.values())
            raise InputError(f"{name}={text}: {name!r} takes a number.", hint)
        with suppress(ValueError):
            return pl.Series(name, [date.fromisoformat(text)])
    no_answer = [] if name in data.derive else data.missing.get(name, [])
    cleaned = without_codes(parse(pl.col("text"), found, []), found, no_answer)
    return values.to_frame().select(cleaned.alias(name)).to_series()


def _is_number(kind: pl.DataType) -> bool:
    return kind.is_numeric() or kind == pl.Boolean


def _why_unscorable(saved: Saved, fitted: Fitted, number: int, row: pl.DataFrame) -> str:
    """Put each of the target's values into a real cell in turn, to find the one at fault."""
    group = fitted.groups[number]
    cells = with_stand_ins(group.cells, fitted.job.model.interval_columns)
    if group.is_pooled and saved.points:
        values = saved.points.values
        cells = values.filter(positions_in(fitted.keys, values) == number)
    where = f" for {describe_cell(group.key, fitted.labels)}" if group.key else ""
    for name in group.regressors.variables:
        value = row.get_column(name)
        if not group.regressors.evaluate(cells.head(1).with_columns(value))[1][0]:
            seen = cells.get_column(name).rename("").unique().sort()
            levels = listing((describe_level(name, v, fitted.labels) for v in seen), most=15)
            return (
                f"The index cannot score {name} = {value[0]}: the survey has no such level{where}, "
                "or the formula gives it no finite value."
                + ("" if name in fitted.job.model.interval_columns else f" Its values: {levels}.")
            )
    return "The index has no finite value, or no level, for these values together. Change one."
