"""The kinds of value that a job's keys take."""

import itertools
import math
from datetime import date
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    GetJsonSchemaHandler,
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


def _edges(value: Any) -> Any:
    if isinstance(value, dict | BaseModel):
        return value
    if isinstance(value, list):
        value = [float(edge) if edge in ("Infinity", "-Infinity") else edge for edge in value]
    are_numbers = isinstance(value, list) and all(type(edge) in (int, float) for edge in value)
    if not are_numbers or len(value) < 2 or not all(a < b for a, b in itertools.pairwise(value)):
        raise ValueError("write rising edges, as in [0, 25, 30, inf], or { quantiles = 4 }")
    return value


Many = Annotated[list[T], BeforeValidator(_listed), AfterValidator(_without_repeats), _OrSingle]
Text = Annotated[str, Field(min_length=1)]
Sql = Annotated[Text, BeforeValidator(_number_as_sql)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Ends = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_ordered)]
Tau = Annotated[float | Literal["mean"], BeforeValidator(_threshold)]
GridValue = Annotated[bool | int | float | str, BeforeValidator(_grid_value)]
Step = Annotated[int | float, BeforeValidator(_grid_value)]
Share = Annotated[float, Field(gt=0, lt=1)]
Cost = Annotated[Finite, Field(ge=0)]
EdgesOr = Annotated[list[float] | T, BeforeValidator(_edges)]
