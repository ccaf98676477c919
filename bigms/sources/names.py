"""Gives a column one name in every file: by data.rename, and whatever its letter case."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from bigms.job.schema import Job
from bigms.runtime.errors import InputError
from bigms.sql.tree import columns_in

# In a formula, text in single quotes is a value, and a word at a bracket or a point is a function.
_IN_FORMULA = re.compile(r"""'[^']*'|"([^"]+)"|`([^`]+)`|(?<![\w.])([^\W\d]\w*+)(?!\s*[(.])""")


def renames_in(path: str, names: Collection[str], rename: Mapping[str, str]) -> dict[str, str]:
    """Select the part of data.rename that applies to one file."""
    found = {name: rename[old] for name, old in respellings([names], rename).items()}
    found |= {name: rename[name] for name in names if name in rename}
    taken: dict[str, str] = {}
    for name in names:
        new = found.get(name, name)
        if taken.setdefault(new, name) != name:
            raise InputError(
                f"data.rename: {path} has both {taken[new]!r} and {name!r}, which would both "
                f"be {new!r}.",
                "To join them, use COALESCE in data.derive.",
            )
    return found


def respellings(files: Sequence[Collection[str]], wanted: Iterable[str]) -> dict[str, str]:
    """Map each name that differs only in case from one wanted name to that name.

    Names stay as they are if any file has two spellings, or two are wanted.
    """
    asked = _by_case(wanted)
    groups = [_by_case(names) for names in dict.fromkeys(map(tuple, files))]
    unclear = {key for group in (asked, *groups) for key, names in group.items() if len(names) > 1}
    return {
        names[0]: asked[key][0]
        for group in groups
        for key, names in group.items()
        if key in asked and key not in unclear and names != asked[key]
    }


def without_full_weight(names: Sequence[str]) -> list[str]:
    """Drop a replicate numbered 0 that is really the full weight, as in pwwgt0 to pwwgt160.

    That is assumed only for the sizes of agencies' sets. Other runs stay whole: a jackknife
    may have any number, and to lose one of a few would shrink the standard errors.
    """
    numbers = [name[len(name.rstrip("0123456789")) :] for name in names]
    is_run = all(numbers) and sorted(map(int, numbers)) == list(range(len(names)))
    if not is_run or len(names) - 1 not in (80, 120, 160, 240):
        return list(names)
    return [name for name, number in zip(names, numbers, strict=True) if int(number)]


def first_spellings(names: Iterable[str]) -> list[str]:
    """Keep the first of each set of names that differ only in case."""
    return [spellings[0] for spellings in _by_case(names).values()]


def names_in(job: Job) -> set[str]:
    """Collect the words of a job that could be columns of its source."""
    data, model = job.data, job.model
    found, made = set(data.missing), set(model.intervals)
    for name, text in data.derive.items():
        found |= {text, *columns_in(text)} - made
        made.add(name)
    others = data.model_dump(exclude={"source", "csv", "rename", "derive", "replicates", "join"})
    found |= {name for join in data.join for name in join.pairs}
    for text in _texts([*others.values(), *model.model_dump().values()]):
        found |= {text, *columns_in(text)} - made
    found |= {"".join(groups) for groups in _IN_FORMULA.findall(model.index)} - made - {""}
    return found | (set(data.replicates.columns if data.replicates else ()) - made)


def _by_case(names: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in dict.fromkeys(names):
        groups[name.lower()].append(name)
    return groups


def _texts(node: Any) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, dict):
        yield from _texts(list(node.items()))
    elif isinstance(node, list | tuple):
        for child in node:
            yield from _texts(child)
