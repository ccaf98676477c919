"""The cells and constraints of each separate fit. Without model.by there is one group."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bigms.job.formula import Regressors, fit_regressors, require_varying_first_term
from bigms.job.formula_warnings import about_formula
from bigms.job.index import Index
from bigms.job.schema import MAX_GROUPS, Model
from bigms.method.constraints import NEGLIGIBLE, Constraints, Polytope, fitting_polytopes
from bigms.method.design import SurveyDesign
from bigms.method.intervals import interval_layers, variants_of, with_stand_ins
from bigms.method.moments import Moments, squared_score
from bigms.method.regions import Intervals, SampleSigns, Scores
from bigms.method.scenarios import Scenario
from bigms.method.support import constant_of
from bigms.runtime.arrays import Bools, Floats, Ints
from bigms.runtime.errors import InputError
from bigms.runtime.text import describe_cell, listing, suggest

_FEW_VALUES, _ENOUGH_POINTS = 1 << 10, 10_000
# The test of the model has no α of its own.
_USUAL_ALPHA = 0.05
_ROUNDING, _LARGEST = 1e-9, 1e100
_EXACT, _REFUSED, _DOUBTFUL = 1e-13, 1e-7, 1e-5


@dataclass(frozen=True)
class Group:
    """The cells that share one fit: those with the same values of model.by."""

    key: dict[str, Any]
    """The values of model.by."""
    span: slice
    """Where its cells are among all cells."""
    cells: pl.DataFrame
    moments: Moments
    design: SurveyDesign
    regressors: Regressors
    lacks_levels: bool
    """Whether it lacks a level, and so has other regressors than the whole survey."""
    variants: list[Constraints]
    """The constraints under each combination of the unknown directions."""
    contrasts: dict[str, Floats]
    """The contrasts whose terms this group has."""
    is_pooled: bool = False
    """Whether its rows are all in one cell, which then says nothing about the index."""
    leans_up: bool = False
    """Whether the job names no direction for the first term, so that tables show it rising."""

    @property
    def constraints(self) -> Constraints:
        """The first variant's constraints. It is the only one if all directions are known."""
        return self.variants[0]

    @property
    def has_exact_cells(self) -> bool:
        """Whether each cell is one point, and neither an interval nor pooled rows."""
        return len(self.constraints.first) == 1 and not self.is_pooled

    def polytopes(self, signs: Ints, epsilon: float, strict: bool) -> dict[int, Polytope]:
        """Find the coefficients that fit the signs, for each variant in which any do."""
        return fitting_polytopes(self.variants, signs, epsilon, strict)[0]

    @property
    def names(self) -> list[str]:
        """The rows of the coefficients table."""
        return [*self.regressors.terms, *self.contrasts]

    @cached_property
    def constant(self) -> Floats:
        """The coefficients that add 1 to every index."""
        return constant_of(self.regressors.terms)

    @cached_property
    def combinations(self) -> Floats:
        """The weights on the coefficients for each term and contrast. Shape: names × terms."""
        return np.vstack([np.eye(len(self.constraints.sizes)), *self.contrasts.values()])

    @property
    def sums(self) -> tuple[Floats, Floats, Floats]:
        """Each cell's regressors, weight of ones, and weight. No variable may be an interval."""
        return self.constraints.regressors[0], self.moments.ones, self.moments.weight

    def scores(self, scenario: Scenario) -> Scores:
        """Give the cells' scores at a scenario's τ."""
        return Scores(self.design, self.moments, scenario.tau, scenario.design, scenario.tau_error)

    def intervals(self, scenario: Scenario) -> Intervals:
        """Build the intervals that a scenario's region puts around the cells' scores."""
        scores = self.scores(scenario)
        if self.is_pooled:
            return Intervals.endless(scores)
        found = scenario.region.intervals(scores, self.constraints)
        if scenario.region.covers_scores or len({each.scale for each in self.variants}) == 1:
            return found
        # Tests that follow the index's order need the direction, which plain tests may settle.
        # Their signs are among those of either order, so the choice costs no α.
        plain = Intervals(scores, found.terms)
        signs = plain.signs(math.log(scenario.alpha if scenario.alpha < 1 else _USUAL_ALPHA))
        fitting = [each for each in self.variants if each.margin(signs).allows(0, True)]
        if len({each.scale for each in fitting}) == 1:
            return scenario.region.intervals(scores, fitting[0])
        return plain

    def sample_signs(self, scenario: Scenario) -> Ints:
        """Give the side of τ of each cell's mean, and 0 for one at τ to within rounding."""
        return self.intervals(scenario._replace(region=SampleSigns())).signs(0.0)


def make_groups(
    model: Model,
    index: Index,
    cells: pl.DataFrame,
    moments: Moments,
    design: SurveyDesign,
    points: pl.DataFrame | None = None,
    only: Sequence[int] | None = None,
) -> tuple[list[Group], list[str]]:
    """Split the sorted cells into groups, and return them with any warnings about the formula.

    If each group is pooled into one cell, `points` has rows with all its levels, sorted likewise.
    With `only`, just the groups with those numbers are built.
    """
    examples = (
        with_stand_ins(cells, model.interval_columns)
        if points is None
        else _thinned(index, points, len(model.by))
    )
    whole, matrix = fit_regressors(index, examples)
    require_varying_first_term(index, matrix)
    _check_term_names(model, whole.terms)
    corners = np.concatenate(interval_layers(model, cells, matrix, whole.terms))
    corners = np.where(np.isfinite(corners), corners, 0)
    _check_magnitudes(corners, whole.terms)
    warnings = check_conditioning(corners, whole.terms)
    warnings += about_formula(model, index, cells, matrix)
    groups, lacking = [], []
    leans_up = model.scale is None and index.first_term not in model.directions
    spans = list(zip(group_spans(cells, model.by), group_spans(examples, model.by), strict=True))
    spans = spans if only is None else [spans[number] for number in only]
    refitted = narrower_formulas(index, whole, examples, model.by, [rows for _, rows in spans])
    for (span, rows), narrower in zip(spans, refitted, strict=True):
        key = {name: cells.get_column(name)[span.start] for name in model.by}
        regressors, of_group = narrower or (whole, matrix[rows])
        meaning = Meaning.unchanged(whole.terms)
        if lacks := narrower is not None:
            lacking.append(describe_cell(key))
            meaning = Meaning.of(regressors.terms, of_group, whole.terms, matrix[rows])
        terms, limits = regressors.terms, _limits(model, regressors.terms)
        for term in model.bounds.keys() & set(terms) - model.interval_columns.keys():
            if not meaning.keeps({term: 1}):
                limits[terms.index(term) - 1] = -np.inf, np.inf
        # A pooled cell has no sign, so its regressors only need to be of a typical size.
        of_group = of_group if points is None else np.abs(of_group).mean(axis=0, keepdims=True)
        layers = interval_layers(model, cells[span], of_group, terms)
        contrasts = {
            name: np.array([multipliers.get(term, 0.0) for term in terms])
            for name, multipliers in model.contrasts.items()
            if meaning.keeps(multipliers)
        }
        evidence = cells[span], moments.select(span), design
        variants, is_pooled = variants_of(model, layers, terms, limits), points is not None
        groups.append(
            Group(key, span, *evidence, regressors, lacks, variants, contrasts, is_pooled, leans_up)
        )
    if lacking:
        warnings.append(
            "Some groups lack a level of a category, so their terms, and perhaps their reference "
            f"level, differ from the others': {listing(lacking, separator='; ')}."
        )
        if model.bounds or model.contrasts:
            warnings[-1] += " Bounds and contrasts that would mean something else are left out."
    return groups, warnings


def narrower_formulas(
    index: Index, whole: Regressors, examples: pl.DataFrame, by: Sequence[str], spans: list[slice]
) -> Iterator[tuple[Regressors, Floats] | None]:
    """Freeze the formula anew on each group's examples if they lack a level, and else give None."""
    codes = [(code, code.max() + 1) for code in whole.level_codes(examples)] if by else []
    for rows in spans:
        lacks = any(len(np.unique(code[rows])) < n_levels for code, n_levels in codes)
        try:
            yield fit_regressors(index, examples[rows]) if lacks else None
        except InputError as error:
            key = {name: examples.get_column(name)[rows.start] for name in by}
            raise InputError(f"For {describe_cell(key)}: {error.cause}", error.advice) from None


def first_of_each_level(index: Index, values: pl.DataFrame, n_by: int) -> Bools:
    """Mark some points that show all levels of each group. The first columns are model.by."""
    numbered = pl.DataFrame({str(number): column for number, column in enumerate(values)})
    by, names = numbered.columns[:n_by], index.leveled(values.schema)
    levels = [by, *({*by, str(values.columns.index(name))} for name in names)]
    firsts = (pl.struct(*keys).is_first_distinct() for keys in levels if keys)
    return numbered.select(pl.any_horizontal(pl.row_index() < 2, *firsts)).to_series().to_numpy()


def _thinned(index: Index, points: pl.DataFrame, n_by: int) -> pl.DataFrame:
    """Keep some of the points, with every level and each number's extremes."""
    is_kept = np.arange(points.height) % (points.height // _ENOUGH_POINTS + 1) == 0
    for values in (values for values in points if values.dtype.is_numeric()):
        is_kept[[values.arg_min(), values.arg_max()]] = True
    return points.filter(is_kept | first_of_each_level(index, points, n_by))


def mean_error(design: SurveyDesign, moments: Moments) -> float:
    """Bound the standard error of the share of ones in these cells. For one cell it is exact."""
    tau = moments.share_of_ones
    if design.has_independent_rows and moments.n_cells > 1:
        within = squared_score(moments.products, tau).sum() / moments.total_weight**2
        return float(np.sqrt(within + between_imputations(moments)))
    return float(Scores(design, moments, tau, "random").std_error.sum())


def between_imputations(moments: Moments) -> float:
    """Compute what imputations add to the variance of the share of ones, cell by cell."""
    if moments.n_imputations == 1:
        return 0.0
    squares = squared_score(moments.between_products, moments.share_of_ones)
    return float(squares.sum() / moments.total_weight**2)


def group_spans(cells: pl.DataFrame, by: Sequence[str]) -> list[slice]:
    """Find where each group's rows are, in a frame that is sorted by the groups."""
    is_first = np.zeros(cells.height, bool)
    is_first[0] = True
    for name in by:
        values = cells.get_column(name).rename("")
        is_first[1:] |= (values[1:] != values[:-1]).to_numpy()
    if (n_groups := int(is_first.sum())) > MAX_GROUPS:
        raise InputError(
            f"model.by makes {n_groups:,} groups, and the limit is {MAX_GROUPS:,}.", "Use fewer."
        )
    edges = [*np.flatnonzero(is_first).tolist(), cells.height]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def are_small(groups: Sequence[Group]) -> bool:
    """Whether the typical group's arrays are so short that Python's own steps take the time."""
    sizes = [group.moments.n_cells * len(group.regressors.terms) for group in groups]
    return sum(sizes) < _FEW_VALUES * len(groups)


def group_keys(cells: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Select the columns of model.by, with a row for each group."""
    firsts = cells[[span.start for span in group_spans(cells, by)]]
    return pl.DataFrame([firsts.get_column(name) for name in by])


def _check_term_names(model: Model, terms: list[str]) -> None:
    if terms[0] in model.bounds:
        raise InputError(
            f"model.bounds: {terms[0]!r} is the first term, whose coefficient is model.scale."
        )
    named = {"model.bounds": list(model.bounds)}
    for name, multipliers in model.contrasts.items():
        if name in terms:
            raise InputError(f"model.contrasts: {name!r} is a term's name.", "Choose another.")
        named[f"model.contrasts.{name}"] = list(multipliers)
    for key, names in named.items():
        for term in names:
            if term not in terms:
                raise InputError(f"{key}: the index has no term {term!r}.", suggest(term, terms))


def _limits(model: Model, terms: list[str]) -> Floats:
    """A row of lower and upper limits for each free coefficient."""
    box = model.box or [-np.inf, np.inf]
    limits = np.array([model.bounds.get(term, box) for term in terms[1:]], float)
    return limits.reshape(-1, 2)


@dataclass(frozen=True)
class Meaning:
    """Finds the coefficients that mean something else in one group than in the whole survey.

    In a group without the reference level, the next level takes its place, and `g[T.c]` compares
    c with that one.
    """

    terms: list[str]
    """The group's."""
    shifts: Floats
    """The group's coefficients are the survey's of the same name, plus shifts @ the survey's."""

    @classmethod
    def unchanged(cls, terms: list[str]) -> "Meaning":
        return cls(terms, np.empty((len(terms), 0)))

    @classmethod
    def of(
        cls, terms: list[str], of_group: Floats, all_terms: list[str], whole: Floats
    ) -> "Meaning":
        """Compare the group's cells under its terms and under those of the `whole` survey."""
        differences = whole.copy()
        for position, term in enumerate(terms):
            if term in all_terms:
                differences[:, all_terms.index(term)] -= of_group[:, position]
        differences = differences[:, differences.any(axis=0)]
        if not differences.size:
            return cls.unchanged(terms)
        return cls(terms, np.linalg.lstsq(of_group, differences, rcond=None)[0].astype(float))

    def keeps(self, multipliers: Mapping[str, float]) -> bool:
        """Whether the group has this sum of coefficients, as the same quantity."""
        if not multipliers.keys() <= set(self.terms):
            return False
        weights = np.array([multipliers.get(term, 0.0) for term in self.terms])
        # The first term is the unit of all others.
        moved = np.abs([self.shifts[0] * np.abs(weights).sum(), weights @ self.shifts])
        return bool((moved <= _ROUNDING * np.abs(weights).sum()).all())


def _check_magnitudes(matrix: Floats, terms: list[str]) -> None:
    """Refuse a term whose values the solver would merge, unless they are rounding error at zero."""
    for term, values in zip(terms, matrix.T, strict=True):
        largest = np.abs(values).max()
        if largest and not 1 / _LARGEST < largest < _LARGEST:
            raise InputError(
                f"model.index: the values of {term} are of size {largest:.3g}, too extreme to "
                "solve.",
                "Rescale them with data.derive.",
            )
        merged = np.unique(values[np.abs(values) < NEGLIGIBLE * largest])
        is_rounding = largest > 1e-6 and np.abs(merged).max(initial=0) < 1e-9
        if len(merged) > 1 and not is_rounding:
            raise InputError(
                f"model.index: {term} reaches {largest:.3g}, beside which {merged[0]:.3g} and "
                f"{merged[-1]:.3g} cannot be told apart.",
                "If that is a code for no answer, list it in data.missing. Or take its logarithm.",
            )


def check_conditioning(matrix: Floats, terms: list[str]) -> list[str]:
    """Refuse terms so nearly collinear that rounding would decide the bounds, or warn of them.

    Raw calendar years and their powers are the usual cause. Exact collinearity is harmless: it only
    leaves some coefficients unbounded.
    """
    norms = np.linalg.norm(matrix, axis=0)
    reduced = np.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="r")
    _, sizes, directions = np.linalg.svd(reduced)
    weakest = int((sizes > _EXACT * sizes[0]).sum()) - 1
    if sizes[weakest] > _DOUBTFUL * sizes[0]:
        return []
    involved = [
        term for term, part in zip(terms, directions[weakest], strict=True) if abs(part) > 0.01
    ]
    cause = f"The terms {listing(involved)} are nearly collinear"
    advice = "Subtract a typical value from large variables, as in I(year - 2015)."
    if sizes[weakest] < _REFUSED * sizes[0]:
        raise InputError(f"model.index: {cause}, so rounding would decide the bounds. {advice}")
    return [f"{cause}, so a bound close to zero may be rounded to it. {advice}"]
