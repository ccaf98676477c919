"""The starter job that `bigms init` writes. Each choice that could change a label is left open."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import polars as pl

from bigms.diagnose.hints import (
    Hint,
    design_columns,
    design_hints,
    pattern_for,
    plausible_sets,
    replicate_sets,
)
from bigms.diagnose.levels import Column, clipped, read_overview, show_value
from bigms.job.load import UNFILLED
from bigms.job.schema import Data
from bigms.runtime.errors import InputError
from bigms.runtime.storage import is_remote
from bigms.runtime.text import printable, toml_key, toml_value
from bigms.sources.csv import found_options
from bigms.sources.source import Source
from bigms.sql.tree import sql_name

_MOST_EXAMPLES = 6
# A number with more values than this is a raw covariate.
_FEW = 20
_BLANK = f'"{UNFILLED}"'


def default_job_path(source: str) -> Path:
    """Name a new job file after its source."""
    name = re.sub(r"[*?\[\]]", "", os.path.basename(source)).partition(".")[0]
    return Path(f"{name or 'job'}.toml")


def write_starter(data: Data, path: Path) -> list[str]:
    """Write a job for the source to a new file. Returns the warnings from reading the source."""
    if os.path.lexists(path):
        raise _taken(path)
    source = Source.open("data.source", data.source, data.csv)
    names, titles = source.columns, source.titles
    sets = replicate_sets(names, titles)
    overview = read_overview(source, set(names).difference(*sets.values()) or names)
    hints = design_hints(names, titles, overview.columns, source.stated_weight)
    design = design_columns(names, titles, hints)
    others = [column for name, column in overview.columns.items() if name not in design]
    hinted = {hint.name for hint in hints}
    lines = [
        f"# A starter job. Replace each {_BLANK}; bigms refuses to run until none is left.",
        "# `bigms inspect FILE --columns TEXT` shows a column's codes, labels and counts, and",
        "# `bigms check JOB` tries this job without a full scan.",
        "",
        "[data]",
        f"source = {toml_value(_seen_from(path, data.source[0]))}",
        *_csv_options(source),
        *_outcome(others, plausible_sets(names, titles)),
        *_design(hints, sets, names),
        *_corrections(hints),
        *_missing(others),
        *_model([column for column in others if column.name not in hinted]),
    ]
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "x", encoding="utf-8") as stream:
            stream.write("\n".join(lines) + "\n")
    except OSError as error:
        if os.path.lexists(path) and isinstance(error, FileExistsError):
            raise _taken(path) from None
        raise InputError(
            f"Cannot write {path}: {error.strerror}.", "Choose another --out."
        ) from None
    return overview.warnings


def _taken(path: Path) -> InputError:
    return InputError(f"{path} exists, and bigms init overwrites nothing.", "Choose another --out.")


def _seen_from(job: Path, source: str) -> str:
    """Write the source's path relative to the job, unless the two share no folder."""
    folder = os.path.abspath(job.parent)
    if is_remote(source) or Path(source).parts[:2] != Path(folder).parts[:2]:
        return source
    relative = Path(os.path.relpath(source, folder)).as_posix()
    return f"./{relative}" if relative.startswith("~") else relative


def _csv_options(source: Source) -> Iterator[str]:
    """The options that all CSV files share, whether given or found."""
    found = [found_options(part.file.path, part.dialect) for part in source.parts if part.dialect]
    for key, value in found[0] if found else ():
        if value is not None and all(getattr(options, key) == value for options in found):
            yield f"csv.{key} = {toml_value(value)}"


def _outcome(columns: list[Column], plausible: list[list[str]]) -> Iterator[str]:
    yield ""
    yield "# What to classify: a 0/1 column, or a condition. It sees codes, never labels."
    two_valued = [c for c in columns if len(c.answers) == 2]
    two_valued.sort(key=lambda column: _yes(column) is None)
    yield "# A condition makes every other code a 0, so list codes for no answer in [data.missing]."
    if two_valued:
        yield f"# Columns with two answers ({len(two_valued):,} in all):"
    for column in two_valued[:_MOST_EXAMPLES]:
        code = _yes(column) or column.answers[-1]
        quoted = "'" + str(code).replace("'", "''") + "'"
        literal = repr(code).removesuffix(".0") if isinstance(code, int | float) else quoted
        condition = toml_value(f"{sql_name(column.name)} = {literal}")
        yield _comment(f"  {condition}  {_meaning(column, column.answers)}")
    if plausible:
        yield "# For a score with plausible values, list one condition for each, as in:"
    for found in plausible[:_MOST_EXAMPLES]:
        yield _comment(f"  {toml_value([f'{sql_name(name)} > 500' for name in found])}")
    yield f"outcome = {_BLANK}"


def _yes(column: Column) -> Any:
    codes = column.answers
    return next((c for c in codes if str(column.labels.get(c, c)).lower() == "yes"), None)


def _listed(hints: list[Hint], role: str) -> list[str]:
    lines = [_comment(f"  {toml_value(h.name)}: {h.reason}") for h in hints if h.role == role]
    return lines or ["#   No column looks like one."]


def _design(hints: list[Hint], sets: dict[str, list[str]], names: list[str]) -> Iterator[str]:
    yield ""
    yield "# The survey weight. Take it from the codebook: a name is no proof."
    yield from _listed(hints, "weight")
    yield "# Delete the next line only if the sample has no weights."
    yield f"weight = {_BLANK}"
    by_replicates = bool(sets) and not any(hint.role == "cluster" for hint in hints)
    yield ""
    yield "# The primary sampling unit: a column, a list of them, or [] if rows were drawn singly."
    yield from _listed(hints, "cluster")
    yield f"{'# ' * by_replicates}cluster = {_BLANK}"
    yield ""
    yield "# The strata: a column, a list of them, or [] for none."
    yield from _listed(hints, "strata")
    has_strata = any(hint.role == "strata" for hint in hints) and not by_replicates
    yield f"{'' if has_strata else '# '}strata = {_BLANK}"
    if not sets:
        return
    yield ""
    yield "# Replicate weights, in place of cluster and strata. The codebook gives the method:"
    yield '# "brr", "fay" (add rho, as in rho = 0.5), "jk1", "jk2", "jkn", "bootstrap" or "sdr".'
    yield from _listed(hints, "replicates")
    columns = _replicate_columns(sets, names)
    line = f"replicates = {{ columns = {columns}, method = {_BLANK} }}"
    yield line if by_replicates else _comment(line)


def _replicate_columns(sets: dict[str, list[str]], names: list[str]) -> str:
    if len(sets) > 1:
        return _BLANK
    ((stem, members),) = sets.items()
    return toml_value(pattern_for(stem, members, names) or members)


def _corrections(hints: list[Hint]) -> Iterator[str]:
    roles = {hint.role for hint in hints}
    if "fpc" in roles:
        yield ""
        yield "# The stratum's number of clusters in the population, or its sampling fraction."
        yield from _listed(hints, "fpc")
        yield f"# fpc = {_BLANK}"
    if "imputation" in roles:
        yield ""
        yield "# The column that numbers stacked imputations. Without it, each copy of a row counts"
        yield "# as another person. Delete the line only if the file has each person once."
        yield from _listed(hints, "imputation")
        yield f"imputation = {_BLANK}"


def _missing(columns: list[Column]) -> Iterator[str]:
    yield ""
    yield '# where = "age >= 20"  # a subpopulation; do not filter the file itself'
    yield ""
    yield "[data.missing]"
    yield "# Codes that mean no answer, as in income = [-9, 999]. Others count as real values."
    coded = [column for column in columns if column.no_answers]
    if coded:
        yield "# These codes are labelled so. Remove the # for each column that the job uses."
    for column in coded:
        codes = column.no_answers
        key = toml_key(column.name)
        yield _comment(f"{key} = {toml_value(codes)}  # {_meaning(column, codes)}")
    yield ""
    yield "[data.derive]"
    yield '# decade = "FLOOR(age / 10) * 10"  # new columns, in SQL'


def _model(columns: list[Column]) -> Iterator[str]:
    yield ""
    yield "[model]"
    yield '# The covariates, as in "age + C(region)". The first must be numeric, and should surely'
    yield "# matter. C() makes codes into categories. Some columns that could serve:"
    usable = [c for c in columns if len(c.levels or ()) >= 2 and c.kind != pl.Date]
    raw = [c for c in columns if c.kind.is_numeric() and (c.levels is None or len(c.levels) > _FEW)]
    shown = {column.name: column for column in [*raw[: _MOST_EXAMPLES // 2], *usable]}
    for column in list(shown.values())[:_MOST_EXAMPLES]:
        name = column.name if column.name.isidentifier() else f"`{column.name}`"
        yield _comment(f"  {name}: {column.span}  {clipped(column.title, 60)}")
    yield f"index = {_BLANK}"
    yield "# scale = -1  # if the outcome gets rarer as the first term grows"
    yield ""
    yield "[inference]"
    yield '# A label is 1 where P(outcome) exceeds tau. "mean" is the weighted share of ones.'
    yield "tau = 0.5"
    yield '# "flexible" is for raw covariates, such as age and income, or for many of them.'
    yield '# "guarded" is for a few with few values, and 30 or more rows in most combinations.'
    is_few = not raw and len(usable) <= _MOST_EXAMPLES
    yield f'region = "{"guarded" if is_few else "flexible"}"'


def _meaning(column: Column, codes: Iterable[Any]) -> str:
    labelled = (
        f"{show_value(c)} {clipped(column.labels[c], 30)}" for c in codes if c in column.labels
    )
    return ": ".join(filter(None, [clipped(column.title, 60), ", ".join(labelled)]))


def _comment(text: str) -> str:
    """A line that stays a comment, whatever a name or label holds."""
    return "# " + printable(text).replace("\n", "\\n").rstrip()
