"""The compiled loop that checks lines of delimited text and takes out the fields in use."""

import numpy as np

from bigms.runtime.kernels import kernel

SKIP, INTEGER, NUMBER, TEXT = range(4)
NULL = -(2**31)
_NEWLINE, _RETURN, _QUOTE, _MINUS, _ZERO = b'\n\r"-0'
_MOST_DIGITS = 9
_EACH_BYTE, _TOP_BITS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)


def line_ends(text: np.ndarray) -> np.ndarray:
    """Find the newlines among some bytes, in stretches that fit the processor's cache."""
    starts = range(0, len(text), 1 << 18)
    return np.concatenate([np.flatnonzero(text[s : s + (1 << 18)] == _NEWLINE) + s for s in starts])


@kernel("integers", "copied", "failed")
def split_lines(
    text: np.ndarray,
    ends: np.ndarray,
    separator: int,
    uses: np.ndarray,
    mark: np.ndarray,
    integers: np.ndarray,
    copied: np.ndarray,
    failed: np.ndarray,
) -> int:
    """Split the lines between the line ends at `ends` into a field for each of `uses`.

    INTEGER fields go to the rows of `integers`, with NULL for an empty one or `mark`. NUMBER and
    TEXT fields go to `copied`, as lines with a separator before each field. `failed` marks the
    columns that are not written as their use says. Returns the bytes copied, or -1 if a line is
    blank, has another number of fields, or has a quote that readers could take in several ways.
    """
    # Unsigned positions spare every look-up a test for a negative index.
    one, size, width = np.uint64(1), np.uint64(0), len(uses)
    n_read = width
    while n_read and uses[n_read - 1] == SKIP:
        n_read -= 1
    for row in range(len(ends) - 1):
        at, end = np.uint64(ends[row] + 1), np.uint64(ends[row + 1])
        if text[end - one] == _RETURN:
            end -= one
        slot, is_filled = 0, False
        for column in range(width):
            if at > end:
                return -1
            if column == n_read:
                # Past the last column in use, most lines need only their separators counted.
                n_left, n_odd = np.int32(0), np.int32(0)
                for byte in text[at:end]:
                    n_left = np.int32(n_left + (byte == separator))
                    n_odd = np.int32(n_odd + ((byte == _QUOTE) | (byte == _RETURN)))
                if not n_odd and n_left == width - 1 - column:
                    is_filled |= bool(np.int64(end - at) > n_left)
                    at = end + one
                    break
            if uses[column] == INTEGER and at + np.uint64(8) < end:
                # Most fields are a few digits. Reading 8 bytes as one word spares a loop whose
                # end no processor can predict.
                word = np.uint64(0)
                for i in range(8):
                    word |= np.uint64(text[at + np.uint64(i)]) << np.uint64(8 * i)
                word ^= _EACH_BYTE * np.uint64(_ZERO)
                others = ((word + _EACH_BYTE * np.uint64(118)) | word) & _TOP_BITS
                digits = (others - one) & ~others & _TOP_BITS
                length = (digits >> np.uint64(7)) * _EACH_BYTE >> np.uint64(56)
                if length and text[at + length] == separator:
                    # Join the digits in pairs, then in fours, and then all.
                    word <<= np.uint64(64) - np.uint64(8) * length
                    word = (word * np.uint64(2561) >> np.uint64(8)) & np.uint64(0xFF00FF00FF00FF)
                    word = (word * np.uint64(6553601) >> np.uint64(16)) & np.uint64(0xFFFF0000FFFF)
                    integers[slot, row] = word * np.uint64(42949672960001) >> np.uint64(32)
                    slot, at, is_filled = slot + 1, at + length + one, True
                    continue
            start, is_quoted = at, text[at] == _QUOTE
            if is_quoted:
                at += one
            first, is_negative = at, text[at] == _MINUS
            if is_negative:
                at += one
            value, n_digits = np.int64(0), 0
            while text[at] >= _ZERO and text[at] <= _ZERO + 9:
                value = value * 10 + np.int64(text[at]) - _ZERO
                n_digits, at = n_digits + 1, at + one
            digits_end = at
            if is_quoted:
                while at < end and (text[at] != _QUOTE or text[at + one] == _QUOTE):
                    if text[at] == _RETURN:
                        return -1
                    at += one + np.uint64(text[at] == _QUOTE)
                last, at = at, at + one
                if at > end or (at < end and text[at] != separator):
                    return -1
                # "0231" may be a code.
                failed[column] |= uses[column] != TEXT and n_digits > 1 and text[first] == _ZERO
            else:
                while text[at] != separator and at < end:
                    if text[at] == _QUOTE or text[at] == _RETURN:
                        return -1
                    at += one
                last = at
            is_filled |= bool(last > first)
            if uses[column] == INTEGER:
                if last != digits_end or not 0 < n_digits <= _MOST_DIGITS:
                    is_mark = np.int64(last - first) == len(mark)
                    for i in range(len(mark) if is_mark else 0):
                        is_mark &= text[first + np.uint64(i)] == mark[i]
                    failed[column] |= last > first and not is_mark
                    value, is_negative = np.int64(NULL), False
                integers[slot, row] = -value if is_negative else value
                slot += 1
            elif uses[column] != SKIP:
                copied[size] = separator
                size += one
                while start < at:
                    copied[size] = text[start]
                    size, start = size + one, start + one
            at += one
        if at != end + one or not is_filled:
            return -1
        copied[size] = _NEWLINE
        size += one
    return int(np.int64(size))
