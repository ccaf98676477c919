"""Finds the columns that hold replicate weights."""

from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

from bigms.errors import InputError
from bigms.limits import MAX_REPLICATES
from bigms.text import count, suggest

_KEY = "data.replicates.columns"


def find_replicates(
    patterns: Sequence[str], known: Collection[str], behind_weight: Collection[str]
) -> list[str]:
    found: list[str] = []
    for pattern in patterns:
        if pattern in behind_weight:
            raise InputError(f"{_KEY}: {pattern!r} is the main weight. Leave it out.")
        others = (name for name in known if name not in behind_weight)
        matches = [pattern] if pattern in known else [n for n in others if fnmatchcase(n, pattern)]
        if not matches:
            raise InputError(f"{_KEY}: no column matches {pattern!r}.{suggest(pattern, known)}")
        found += matches
    found = list(dict.fromkeys(found))
    if not 2 <= len(found) <= MAX_REPLICATES:
        raise InputError(
            f"{_KEY} gives {count(len(found), 'column')}, but it needs from 2 to "
            f"{MAX_REPLICATES:,}."
        )
    return found
