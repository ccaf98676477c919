"""The keys of a job and the values that they take. schemas/job.schema.json is made from this."""

import itertools
import math
from datetime import date
from decimal import Decimal
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    model_validator,
)

# Sizes past which a job is refused. docs/models.md states them.
MAX_CELLS = 250_000
MAX_TERMS = 500
MAX_SCENARIOS = 2_000
MAX_GRID_TARGETS = 1_000_000_000
MAX_AXIS_VALUES = 10_000_000
MAX_GROUPS = 10_000
MAX_FITS = 100_000
MAX_REPLICATES = 2_000
MAX_QUANTILES = 1_000
MAX_UNKNOWN_DIRECTIONS = 8
MAX_BAND_TERMS = 200

T = TypeVar("T")
Text = Annotated[str, Field(min_length=1)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Share = Annotated[float, Field(gt=0, lt=1)]
Cost = Annotated[Finite, Field(ge=0)]
RegionName = Literal[
    "guarded", "asymptotic", "finite", "sample", "sharp", "flexible", "graded", "smooth", "logit"
]
DesignName = Literal["random", "fixed"]
Direction = Literal["up", "down", "unknown"]


class _OrSingle:
    """Tells the JSON Schema that a single value may stand for a list."""

    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: GetJsonSchemaHandler) -> Any:
        schema = handler(core)
        return {"anyOf": [schema["items"], schema]}


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _unwrapped(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _without_repeats(values: list[T]) -> list[T]:
    return list(dict.fromkeys(values))


def _ordered(ends: list[float]) -> list[float]:
    lower, upper = ends
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise ValueError("write [lower, upper], with lower at most upper")
    return ends


def _number_as_sql(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _threshold(value: Any) -> Any:
    if value != "mean" and not (type(value) in (int, float) and 0 < value < 1):
        raise ValueError('it must be a number strictly between 0 and 1, or "mean"')
    return value


def _grid_value(value: Any) -> Any:
    if type(value) is date:
        return value.isoformat()
    if not (isinstance(value, str) or (isinstance(value, int | float) and abs(value) < 2**62)):
        raise ValueError("it must be text, a date, or a finite number below 4e18")
    return value


def _edges(value: Any) -> Any:
    if isinstance(value, dict | BaseModel) or value == "auto":
        return value
    if isinstance(value, list):
        value = [float(edge) if edge in ("Infinity", "-Infinity") else edge for edge in value]
    are_numbers = isinstance(value, list) and all(type(edge) in (int, float) for edge in value)
    if not are_numbers or len(value) < 2 or not all(a < b for a, b in itertools.pairwise(value)):
        raise ValueError('write rising edges, as in [0, 25, 30, inf], { quantiles = 4 } or "auto"')
    return value


Many = Annotated[list[T], BeforeValidator(_listed), AfterValidator(_without_repeats), _OrSingle]
Sql = Annotated[Text, BeforeValidator(_number_as_sql)]
Ends = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_ordered)]
Tau = Annotated[float | Literal["mean"], BeforeValidator(_threshold)]
GridValue = Annotated[bool | int | float | str, BeforeValidator(_grid_value)]
Step = Annotated[int | float, BeforeValidator(_grid_value)]
EdgesOr = Annotated[list[float] | T | Literal["auto"], BeforeValidator(_edges)]


class Section(BaseModel):
    """A table of a job file: frozen, strict about types, and with no unknown keys."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        # Only the outermost models need validators of their own.
        defer_build=True,
        strict=True,
        # JSON has no infinity, and null would lose its sign.
        ser_json_inf_nan="strings",
    )


class Csv(Section):
    """How to read delimited text, where the file itself leaves a doubt."""

    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    """The character between fields."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    thousands: Literal[",", ".", " ", "'"] | None = None
    """The mark between groups of digits."""
    encoding: Text | None = None
    """The text encoding, by its Python name."""
    skip_lines: Annotated[int, Field(ge=0)] | None = None
    """The number of lines above the column names."""
    skip_after_header: Annotated[int, Field(ge=0)] | None = None
    """The number of lines between the column names and the first row."""
    columns: Annotated[list[Text], Field(min_length=1)] | None = None
    """The column names, for a file that has no header."""


class Replicates(Section):
    """Replicate weights, in place of cluster and strata."""

    columns: Many[Text] = Field(min_length=1)
    """Names or globs of whole weights, not multipliers. A glob never takes in data.weight."""
    method: Literal["brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "sdr"] | None = None
    """How they were made, which sets the scale."""
    rho: Annotated[float, Field(ge=0, lt=1)] | None = None
    """Fay's coefficient."""
    scale: Annotated[Finite, Field(gt=0)] | None = None
    """The factor on the sum of squared deviations, in place of a method."""
    scales: list[Annotated[Finite, Field(ge=0)]] | None = None
    """A further factor for each replicate, in the order of the columns, as R's rscales."""

    @model_validator(mode="after")
    def _has_one_scale(self) -> Self:
        if (self.method and self.scale) or not (self.method or self.scale or self.scales):
            raise ValueError("give either method or scale")
        if self.method == "jkn" and not self.scales:
            raise ValueError(
                'method = "jkn" needs scales: (m − 1) / m for each replicate, where m is the '
                "number of clusters in the stratum that it drops one from"
            )
        if (self.method == "fay") != (self.rho is not None):
            raise ValueError('method = "fay" needs rho, and no other method takes it')
        return self

    def scale_for(self, n: int) -> float:
        """Return the variance factor that all of n replicates share."""
        fay = 1 / (n * (1 - (self.rho or 0)) ** 2)
        factors = {
            "brr": fay,
            "fay": fay,
            "jk1": (n - 1) / n,
            "sdr": 4 / n,
            "bootstrap": 1 / (n - 1),
        }
        return self.scale or factors.get(str(self.method), 1.0)


class Join(Section):
    """A lookup, which adds its columns to every row that has the key of one of its own."""

    source: Many[Text] = Field(min_length=1)
    """The lookup's files, given in the same ways as data.source."""
    on: Annotated[Text | list[Text] | dict[Text, Text], Field(min_length=1)]
    """The key: a column, a list of them, or a table of the survey's names and the lookup's."""
    rename: dict[Text, Text] = {}
    """New names for the columns of this lookup alone. They apply before the join."""

    csv: Csv = Csv()

    @property
    def pairs(self) -> dict[str, str]:
        """The lookup's name for each key column of the rows."""
        return self.on if isinstance(self.on, dict) else {name: name for name in _listed(self.on)}


class Data(Section):
    """The survey and its design."""

    source: Many[Text] = Field(min_length=1)
    """A data file, a folder (hive partitions too), a glob, or a list; s3:// works too."""
    outcome: Annotated[Sql | Annotated[list[Sql], Field(min_length=2)], BeforeValidator(_unwrapped)]
    """A 0/1 or boolean column or SQL expression; or a list of them, as plausible values."""
    weight: Sql | None = None
    """A column or expression with the survey weight. Without it, weights are 1 or from fpc."""
    cluster: Many[Text] = []
    """The columns that identify a cluster. Without them, each row is its own cluster."""
    strata: Many[Text] = []
    """The columns that identify a stratum. Cluster ids are nested within strata."""
    fpc: Sql | None = None
    """The number of clusters in the stratum's population or, if at most 1, the share sampled."""
    lonely: Literal["adjust", "certainty", "fail"] = "adjust"
    """A stratum's only cluster is centred on the mean of all, adds no variance, or is an error."""
    df: Annotated[Finite, Field(ge=1)] | None = None
    """The design's degrees of freedom, as an upper limit for every cell and band."""
    imputation: Text | None = None
    """The column that numbers the imputations, if the source has each row once for each."""
    where: Sql | None = None
    """A condition for a subpopulation. The clusters of the other rows stay in the design."""
    missing: dict[str, Many[int | Finite | str]] = {}
    """For each column, the codes that mean no answer. They apply before any expression."""
    derive: dict[str, Sql] = {}
    """New columns as row-wise SQL, in order."""
    rename: dict[Text, Text] = {}
    """New names for columns, in each file that has them. They apply before anything else."""
    join: list[Join] = []
    """Lookups whose columns are added to the rows, in order, before missing and derive."""
    replicates: Replicates | None = None

    csv: Csv = Csv()

    @property
    def outcomes(self) -> list[str]:
        """The outcome, or each of its plausible values."""
        return self.outcome if isinstance(self.outcome, list) else [self.outcome]

    @property
    def is_imputed(self) -> bool:
        """Whether the survey has several imputations, in rows or as plausible values."""
        return bool(self.imputation) or len(self.outcomes) > 1

    @property
    def outcome_text(self) -> str:
        """The outcome as messages name it."""
        first, *others = self.outcomes
        return (
            f"{first}, and the others of {len(self.outcomes)} plausible values" if others else first
        )


class Quantiles(Section):
    """Bins whose edges are weighted quantiles of the used rows."""

    quantiles: (
        Annotated[int, Field(ge=2, le=MAX_QUANTILES)]
        | Annotated[list[Share], Field(min_length=1, max_length=MAX_QUANTILES)]
    )
    """The number of bins, or the shares at which to cut."""

    @property
    def shares(self) -> list[float]:
        """The cumulative shares of the weight at the inner edges."""
        n = self.quantiles
        return [i / n for i in range(1, n)] if isinstance(n, int) else sorted(n)


class Model(Section):
    """The linear index."""

    index: Text
    """A formulaic formula without a left side. It has an intercept unless it says - 1."""
    scale: Literal[1, -1] | None = None
    """The first term's coefficient. Without it, a label must hold under each one that fits."""
    cells: Many[Text] = []
    """Columns that split cells, besides the variables of the index."""
    box: Ends | None = None
    """[lower, upper] for every free coefficient."""
    bounds: dict[str, Ends] = {}
    """[lower, upper] for the named terms, in place of the box."""
    contrasts: dict[Text, Annotated[dict[str, Finite], Field(min_length=1)]] = {}
    """Named linear combinations of the coefficients, each as a multiplier for each term."""
    by: Many[Text] = []
    """Columns whose every combination gets a fit of its own."""
    on_conflict: Literal["report", "widen", "max_score"] = "report"
    """What to do if no coefficients fit the signs."""
    time_limit: Annotated[Finite, Field(gt=0)] = 60.0
    """The seconds that max_score may search, for each set of signs."""
    intervals: dict[str, Annotated[list[Text], Field(min_length=2, max_length=2)]] = {}
    """For an index variable known only to lie in an interval, the columns with its two ends."""
    bins: dict[str, EdgesOr[Quantiles]] = {}
    """For a continuous index variable, the edges of its bins, { quantiles = N }, or "auto"."""
    directions: dict[str, Direction] = {}
    """How the chance moves with an interval or binned variable. By default it is unknown."""
    logit: bool = False
    """Whether to fit a logit as well, for comparison."""

    @property
    def interval_columns(self) -> dict[str, list[str]]:
        """The cell columns that stand for each variable of intervals and bins."""
        return {name: [f"{name}_low", f"{name}_high"] for name in self.bins} | self.intervals

    @property
    def given_edges(self) -> dict[str, list[float]]:
        """The edges of the bins for which the job lists them."""
        return {name: edges for name, edges in self.bins.items() if isinstance(edges, list)}

    def with_edges(self, edges: dict[str, list[float]]) -> "Model":
        """Return the model as a run applies it, once the run has chosen its bins."""
        unknown = {name: "unknown" for name in edges if self.bins.get(name, "auto") == "auto"}
        return self.model_copy(update={"bins": edges, "directions": unknown | self.directions})


class Inference(Section):
    """Every combination of the values in these lists is a scenario."""

    tau: Many[Tau] = Field(default=[0.5], min_length=1)
    """The threshold for P(Y=1), or "mean" for the weighted share of ones."""
    alpha: Many[Share] = Field(default=[0.05], min_length=1)
    """One minus the joint confidence level of the cell signs."""
    epsilon: Many[Annotated[Finite, Field(ge=0)]] = Field(default=[0.0], min_length=1)
    """The margin by which the index must clear zero in a signed cell."""
    region: Many[RegionName] = Field(default=["guarded"], min_length=1)
    """The confidence region. docs/models.md says which to use when."""
    design: Many[DesignName] = Field(default=["random"], min_length=1)
    """Whether the covariates count as sampled or as fixed."""
    tolerance: Annotated[float, Field(ge=0.001, le=0.25)] = 0.01
    """The share of the population that a flexible fit may label wrongly, with 1 − alpha."""
    check: bool = True
    """Whether graded and smooth withdraw the labels that a flexible fit does not bear out."""


class Steps(Section):
    """Evenly spaced values from start to stop, both included."""

    start: Step
    """The first value."""
    stop: Step
    """The last value, if a step lands on it."""
    step: Step = 1
    """The distance between values."""

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        if self.step <= 0 or self.stop < self.start:
            raise ValueError("step must be positive, and stop at least start")
        return self

    @property
    def decimals(self) -> tuple[Decimal, Decimal, Decimal]:
        """Start, stop and step as they were typed, free of binary rounding."""
        return Decimal(str(self.start)), Decimal(str(self.stop)), Decimal(str(self.step))

    @property
    def size(self) -> int:
        """The number of values."""
        start, stop, step = self.decimals
        return int((stop - start) / step) + 1


class Targets(Section):
    """What to label. Without either key, the survey's own combinations of the covariates."""

    grid: dict[str, Steps | Annotated[Many[GridValue], Field(min_length=1)]] | None = None
    """For each variable, a list or {start, stop, step}. Others take their observed values."""
    source: Many[Text] = []
    """A table whose rows are the targets, given in the same ways as data.source."""
    csv: Csv = Csv()

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.grid is not None and self.source:
            raise ValueError("give grid or source, not both")
        return self


class Costs(Section):
    """The loss from each action."""

    false_positive: Cost = 1.0
    """Labelling 1 when 0 is right."""
    false_negative: Cost = 1.0
    """Labelling 0 when 1 is right."""
    abstain: Cost = 0.5
    """Giving no label."""
    abstain_positive: Cost | None = None
    """Giving no label when 1 is right, in place of abstain."""
    abstain_negative: Cost | None = None
    """Giving no label when 0 is right, in place of abstain."""
    true_positive: Cost = 0.0
    """Labelling 1 rightly."""
    true_negative: Cost = 0.0
    """Labelling 0 rightly."""

    @model_validator(mode="after")
    def _mistakes_cost_more(self) -> Self:
        if self.false_positive <= self.true_negative or self.false_negative <= self.true_positive:
            raise ValueError(
                "false_positive must exceed true_negative, and false_negative true_positive"
            )
        return self

    @property
    def abstention_regrets(self) -> tuple[float, float]:
        """The regret of abstaining when 1 is right, and when 0 is."""
        positive = self.abstain if self.abstain_positive is None else self.abstain_positive
        negative = self.abstain if self.abstain_negative is None else self.abstain_negative
        return positive - self.true_positive, negative - self.true_negative


class Decision(Section):
    """What to do with a target whose bounds straddle zero."""

    rule: Literal["abstain", "randomize"] = "abstain"
    """abstain takes the action of least regret; randomize draws a label."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """The seed of the draws."""
    id: Text | None = None
    """A column of the targets that keys each draw. Without it, the index's variables do."""
    costs: Costs = Costs()


class Output(Section):
    """Where the results go."""

    path: Text | None = None
    """The output folder or s3:// URL. Without it, out/<job name> in the working folder."""
    cluster_scores: bool = False
    """Whether to write clusters.parquet."""
    breakdown_epsilon: bool = False
    """Whether to give each target the epsilon at which its label changes."""
    checkpoint: bool | Text = True
    """Where sums are kept for later runs: true for beside the output, a folder, or false."""
    min_cell_rows: Annotated[int, Field(ge=0)] = 10
    """The report shows no cell or point with fewer rows, and no table of targets. 0 shows all."""

    @property
    def folder(self) -> str:
        """The output folder, which is `out` if the job names none."""
        return self.path or "out"


class Job(Section):
    """A bigms job."""

    data: Data
    model: Model
    inference: Inference = Inference()
    targets: Targets = Targets()
    decision: Decision = Decision()
    output: Output = Output()
