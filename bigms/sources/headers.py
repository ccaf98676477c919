"""Notices a CSV header that is missing, or that has lines of text below it.

Nothing here changes how a file is read. It only finds which option to ask for.
"""

from collections.abc import Sequence

from bigms.sources.guesses import Record
from bigms.sources.text_values import MISSING_MARKS, is_number

_MOST_TEXT_ROWS = 5


def looks_like_a_row(header: Record, rows: Sequence[Record]) -> bool:
    """Whether each name in the header is a number, or a value of its own column."""
    # pandas numbers the columns of a frame that has no names.
    numbered = [name for name in header.fields if name]
    if len(numbered) > 2 and numbered == list(map(str, range(len(numbered)))):
        return False
    return all(not _is_text(name) or _occurs(name, i, rows) for i, name in enumerate(header.fields))


def has_numbers_for_names(header: Record) -> bool:
    """Whether most names in the header are numbers."""
    return 2 * sum(map(is_number, header.fields)) > len(header.fields)


def text_rows(rows: Sequence[Record]) -> tuple[list[Record], list[int]]:
    """Find any first rows that hold only text above columns of numbers, and those columns."""
    leading: list[Record] = []
    for row in rows[:_MOST_TEXT_ROWS]:
        below = rows[_MOST_TEXT_ROWS:] or rows[len(leading) + 1 :]
        texts = [(i, text) for i, text in enumerate(row.fields) if _is_text(text)]
        if any(map(is_number, row.fields)) or any(_occurs(t, i, below) for i, t in texts):
            break
        leading.append(row)
    rest = rows[len(leading) :]
    numeric = []
    for i in sorted({i for row in leading for i, text in enumerate(row.fields) if _is_text(text)}):
        values = [row.fields[i] for row in rest if i < len(row.fields)]
        if any(map(is_number, values)) and not any(map(_is_text, values)):
            numeric.append(i)
    return (leading, numeric) if numeric else ([], [])


def _is_text(field: str) -> bool:
    return bool(field) and field not in MISSING_MARKS and not is_number(field)


def _occurs(text: str, position: int, rows: Sequence[Record]) -> bool:
    return any(row.fields[position : position + 1] == [text] for row in rows)
