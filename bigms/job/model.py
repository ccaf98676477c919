"""The keys of a job file. Their descriptions go into schemas/job.schema.json."""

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

T = TypeVar("T")


class _OrSingle:
    """Tells the JSON Schema that a single value may stand for a list."""

    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: GetJsonSchemaHandler) -> Any:
        schema = handler(core)
        return {"anyOf": [schema["items"], schema]}


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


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


Many = Annotated[list[T], BeforeValidator(_listed), AfterValidator(_without_repeats), _OrSingle]
Text = Annotated[str, Field(min_length=1)]
Sql = Annotated[Text, BeforeValidator(_number_as_sql)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Ends = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_ordered)]
Tau = Annotated[float | Literal["mean"], BeforeValidator(_threshold)]
GridValue = Annotated[bool | int | float | str, BeforeValidator(_grid_value)]
Step = Annotated[int | float, BeforeValidator(_grid_value)]
Region = Literal["guarded", "asymptotic", "finite", "sample"]
Design = Literal["random", "fixed"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        use_attribute_docstrings=True,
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


class Data(Section):
    """The survey and its design."""

    source: Many[Text] = Field(min_length=1)
    """A data file, a folder (hive partitions too), a glob, or a list; s3:// works too."""
    outcome: Sql
    """A column or a row-wise SQL expression that is 0/1 or boolean."""
    weight: Sql | None = None
    """A column or expression with the survey weight. Without it, every row has weight 1."""
    cluster: Many[Text] = []
    """The columns that identify a cluster. Without them, each row is its own cluster."""
    strata: Many[Text] = []
    """The columns that identify a stratum. Cluster ids are nested within strata."""
    where: Sql | None = None
    """A condition for a subpopulation. The clusters of the other rows stay in the design."""
    missing: dict[str, Many[int | Finite | str]] = {}
    """For each column, the codes that mean no answer. They apply before anything else."""
    derive: dict[str, Sql] = {}
    """New columns as row-wise SQL, in order."""
    csv: Csv = Csv()


class Model(Section):
    """The linear index."""

    index: Text
    """A formulaic formula without a left side. It has an intercept unless it says - 1."""
    scale: Literal[1, -1] = 1
    """The coefficient of the first term as written."""
    cells: Many[Text] = []
    """Columns that split cells, besides the variables of the index."""
    box: Ends | None = None
    """[lower, upper] for every free coefficient."""
    bounds: dict[str, Ends] = {}
    """[lower, upper] for the named terms, in place of the box."""


class Inference(Section):
    """Every combination of these values is a scenario."""

    tau: Many[Tau] = Field(default=[0.5], min_length=1)
    """The threshold for P(Y=1), or "mean" for the weighted share of ones."""
    alpha: Many[Annotated[float, Field(gt=0, lt=1)]] = Field(default=[0.05], min_length=1)
    """One minus the joint confidence level of the cell signs."""
    epsilon: Many[Annotated[Finite, Field(ge=0)]] = Field(default=[0.0], min_length=1)
    """The margin by which the index must clear zero in a signed cell."""
    region: Many[Region] = Field(default=["guarded"], min_length=1)
    """The confidence region for the cell scores."""
    design: Many[Design] = Field(default=["random"], min_length=1)
    """Whether the covariates count as sampled or as fixed."""


class Steps(Section):
    """Evenly spaced values from start to stop, both included."""

    start: Step
    stop: Step
    step: Step = 1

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
        start, stop, step = self.decimals
        return int((stop - start) / step) + 1


class Targets(Section):
    """What to label. Without either key, the observed cells."""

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

    false_positive: Finite = 1.0
    """Labelling 1 when 0 is right."""
    false_negative: Finite = 1.0
    """Labelling 0 when 1 is right."""
    abstain: Finite = 0.5
    """Giving no label."""
    true_positive: Finite = 0.0
    """Labelling 1 rightly."""
    true_negative: Finite = 0.0
    """Labelling 0 rightly."""

    @model_validator(mode="after")
    def _mistakes_cost_more(self) -> Self:
        if self.false_positive <= self.true_negative or self.false_negative <= self.true_positive:
            raise ValueError(
                "false_positive must exceed true_negative, and false_negative true_positive"
            )
        return self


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
    checkpoint: bool | Text = True
    """Where sums are kept for later runs: true for beside the output, a folder, or false."""

    @property
    def folder(self) -> str:
        return self.path or "out"


class Job(Section):
    """A bigms job."""

    data: Data
    model: Model
    inference: Inference = Inference()
    targets: Targets = Targets()
    decision: Decision = Decision()
    output: Output = Output()
