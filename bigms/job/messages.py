"""Turns validation errors into messages that name the key and the fix."""

from collections.abc import Sequence
from typing import get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from bigms.job.model import Job, Quantiles, Section, Steps
from bigms.text import suggest

# Under these keys, each entry is either a list or a table of this kind.
_LIST_OR_TABLE = {("targets", "grid"): Steps, ("model", "bins"): Quantiles}


def explain(error: ValidationError) -> str:
    messages: dict[str, str] = {}
    # A misspelt key also makes the right one missing; the misspelling is the cause.
    for problem in sorted(error.errors(), key=lambda p: p["type"] != "extra_forbidden"):
        if _is_other_branch(problem):
            continue
        path = _key_path(problem["loc"])
        messages.setdefault(".".join(path), _describe(path, problem))
    return "\n".join(messages.values())


def _is_other_branch(problem: ErrorDetails) -> bool:
    """Of a list or a table, only the complaints about the form given help."""
    location = problem["loc"]
    if location[:2] not in _LIST_OR_TABLE or len(location) < 4:
        return False
    if _is_table(location[3]):
        return problem["type"] == "model_type"
    return isinstance(problem["input"], dict) and location[4:5] in ((), (0,))


def _is_table(member: str | int) -> bool:
    return any(table.__name__ in str(member) for table in _LIST_OR_TABLE.values())


def _key_path(location: Sequence[str | int]) -> list[str]:
    """The keys in an error's location, without list positions and the names of union members."""
    names = [part for part in location if isinstance(part, str)]
    if tuple(names[:2]) in _LIST_OR_TABLE:
        return names[:3] + (names[4:5] if any(map(_is_table, names[3:4])) else [])
    return names[:3]


def _describe(path: list[str], problem: ErrorDetails) -> str:
    key = ".".join(path)
    if problem["type"] == "extra_forbidden":
        return f"Unknown key {key}.{_nearest_key(path)}"
    if problem["type"] == "missing":
        return f"The job needs {key if len(path) > 1 else f'a [{key}] table'}."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] in ("model_type", "dict_type"):
        reason = "it should be a table"
    return f"{key} cannot be {problem['input']!r}: {reason[0].lower()}{reason[1:]}."


def _nearest_key(path: list[str]) -> str:
    *parents, name = path
    for section, field in Job.model_fields.items():
        if name in _keys(field.annotation):
            return f" Did you mean {section}.{name}?"
    owner: object = next((t for k, t in _LIST_OR_TABLE.items() if list(k) == parents[:2]), Job)
    for parent in parents if owner is Job else []:
        owner = _keys(owner)[parent]
    return suggest(name, _keys(owner))


def _keys(annotation: object) -> dict[str, object]:
    for section in (annotation, *get_args(annotation)):
        if isinstance(section, type) and issubclass(section, Section):
            return {name: field.annotation for name, field in section.model_fields.items()}
    return {}
