"""Checks that the rows bear out the job's design, in the read that sums them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from bigms.job.index import Index
from bigms.job.schema import Job, Model
from bigms.method.binning import Points
from bigms.pipeline.codes import Codes, refuse_twins
from bigms.pipeline.pooling import Surveys, sign_of_surveys
from bigms.pipeline.stacks import Imputations, PlausibleValues, Undeclared, signs_of_stack
from bigms.runtime.errors import InputError
from bigms.runtime.text import count, toml_value
from bigms.sources.source import Source, Table
from bigms.sql.tree import sql_name
from bigms.sql.types import plain_type, takes_codes
from bigms.survey.driver import Driver
from bigms.survey.passes import RowPass, Steps, result_of
from bigms.survey.rows import FPC, IMPUTATION, RowPlan, as_read
from bigms.survey.scan import CellSums, Survey
from bigms.survey.tally import Tally

# A column with fewer values is taken for a wave or a region, unless its name says otherwise.
_LEAST_UNITS = 30
_UNIT = re.compile(r".*psu|psu_?id|upm|secu|cluster(_?id)?|[hm]?v0[02]1", re.IGNORECASE)


def columns_to_check(job: Job, source: Source, variables: Sequence[str]) -> list[str]:
    """List the columns that the checks read, whether or not the job does."""
    signs = (sign(job, source.columns, variables) for sign in (signs_of_stack, sign_of_surveys))
    return [name for found in signs for name in found if _is_harmless(name, source)]


def _is_harmless(name: str, source: Source) -> bool:
    """Whether a column is sound, and of one simple type in all files. An unused one never fails."""
    kinds = {plain_type(part.stored.get(name, pl.Null())) for part in source.parts}
    is_sound = all(part.has(name) and name not in part.codebook.faults for part in source.parts)
    return is_sound and len(kinds) == 1 and takes_codes(*kinds)


@dataclass(frozen=True)
class Checks:
    """The passes that check a job's codes and design. Most jobs need none."""

    passes: Mapping[str, RowPass[Any]]
    columns: list[str]
    """The source's columns that they need as read."""

    @classmethod
    def of(cls, job: Job, rows: RowPlan, table: Table, index: Index) -> "Checks":
        """Pick the checks that this job's keys and columns call for."""
        codes, read = Codes.of(rows, table, index, job.model), list(rows.reader.schema)
        stack = signs_of_stack(job, read, index.variables)
        surveys = sign_of_surveys(job, read, index.variables)
        stages = set(job.data.cluster[:-1]) - set(job.data.strata) and list(rows.clusters)[:-1]
        passes = {
            "codes": codes.columns and codes,
            "imputations": job.data.imputation and Imputations([IMPUTATION]),
            "outcomes": len(rows.outcomes) > 1 and PlausibleValues([]),
            "stack": stack and Undeclared([as_read(stack[0])], stack),
            "surveys": surveys and Surveys([as_read(surveys[0])], surveys[0]),
            "stages": stages and Tally([*rows.strata, *stages]),
        }
        needed = {name: found for name, found in passes.items() if isinstance(found, RowPass)}
        return cls(needed, list(dict.fromkeys([*codes.columns, *stack, *surveys])))

    def beside(self, sums: CellSums, rows: RowPlan, points: Points | None) -> Steps[list[str]]:
        """Run the checks beside the cells' sums, raise any refusal, and give the warnings."""
        # The sums come last, since their own errors would name a fault less well.
        *results, survey = yield [*self.passes.values(), sums]
        found = dict(zip(self.passes, results, strict=True))
        refuse_twins("levels", points.values if points else survey.cells)
        names = {key: name for key, name in rows.strata.items() if key != FPC}
        if pl.String in rows.schema_of(names).values():
            strata = survey.strata.sizes.keys
            refuse_twins("strata", (strata[key].alias(name) for key, name in names.items()))
        if "stages" in found:
            _refuse_stages(rows, found["stages"], survey)
        stack = self.passes.get("stack")
        return list(stack.warnings(found["stack"], rows)) if isinstance(stack, Undeclared) else []


def _refuse_stages(rows: RowPlan, tally: pl.DataFrame, survey: Survey) -> None:
    """Refuse a list in data.cluster that may be stages of sampling, as R writes them."""
    keys, names = list(rows.strata), list(rows.clusters.values())
    n_units = survey.moments.total_clusters
    for stop, (key, name) in enumerate(list(rows.clusters.items())[:-1], 1):
        n_before = tally.n_unique(keys) if keys else 1
        n_first = tally.n_unique(keys := [*keys, key])
        is_unit = tally[key].n_unique() >= _LEAST_UNITS or _UNIT.fullmatch(name)
        if is_unit and n_before < n_first < n_units:
            joined = " || '/' || ".join(map(sql_name, names))
            first = names[:stop] if stop > 1 else name
            raise InputError(
                f"data.cluster can mean {count(n_first, 'cluster')} of {name!r}, or "
                f"{n_units:,} of {names[-1]!r} within them.",
                f"If {name!r} was sampled first, write cluster = {toml_value(first)}: only the "
                "first stage counts. If it only tells reused ids apart, write "
                f'derive = {{ unit = {toml_value(joined)} }} and cluster = "unit".',
            )


def with_design_weights(driver: Driver, rows: RowPlan, model: Model) -> RowPlan:
    """Without data.weight, weigh each stratum by its inverse sampling fraction, as R does."""
    if rows.data.weight or not (rows.data.fpc and rows.data.strata):
        return rows
    pooled = rows.with_cells(model.model_copy(update={"bins": {}}), [], is_pooled=True)
    (survey,) = driver.run(pooled, result_of(CellSums()))
    strata, n_units = survey.strata.sizes
    if not (fpc := strata[FPC].to_numpy()).all():
        raise InputError(
            "data.fpc is 0 in a stratum, so it gives no weight there.", "Set data.weight."
        )
    weights = pl.Series(np.where(fpc <= 1, 1 / fpc, fpc / n_units))
    stratum = pl.struct([rows.outputs[key].alias(key) for key in strata.columns])
    weight = stratum.replace_strict(strata.to_struct(), weights, default=None)
    named = strata.with_columns(weight=weights)
    return replace(rows, outputs=rows.outputs | {"weight": weight}, design_weights=named)
