"""Gives a Parquet file a checksum of all its bytes, kept in its own footer.

Polars neither writes nor verifies page checksums, and those would leave the footer unchecked.
"""

import io
import zlib
from typing import BinaryIO

from bigms.runtime.errors import InputError

_MARK, _DIGITS = b"bigms-crc32:", 8
# The entry to write the footer with. `stamped` fills in its digits.
BLANK = {"bigms.checksum": _MARK.decode() + "0" * _DIGITS}
_CHUNK = 1 << 20


def stamped(end: bytes, before: int = 0) -> bytes:
    """Fill in the checksum in a file's end, given the CRC of the bytes before that."""
    start = end.rindex(_MARK) + len(_MARK)
    head, tail = end[:start], end[start + _DIGITS :]
    return b"%s%08x%s" % (head, zlib.crc32(tail, zlib.crc32(head, before)), tail)


def require_intact(stream: BinaryIO, name: str) -> None:
    """Refuse a file that does not match its checksum. One that has none passes."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(max(size - 8, 0))
    footer = int.from_bytes(stream.read(4), "little") + 8
    start = stream.seek(max(size - max(footer, _CHUNK), 0))
    if _MARK not in (end := stream.read()):
        return
    before = stream.seek(0)
    for position in range(0, start, _CHUNK):
        before = zlib.crc32(stream.read(min(_CHUNK, start - position)), before)
    if stamped(end, before) != end:
        raise damaged(name, "it does not match its checksum")


def damaged(name: str, cause: str) -> InputError:
    """Make the error for a stored file that is not as it was written."""
    return InputError(f"{name} is damaged: {cause}.", "Restore it, or run its job again.")


class Stamping(io.RawIOBase):
    """Passes a file on to a stream, but holds back the last writes, to stamp them."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._crc = stream, 0
        self._end: bytearray | None = None

    def writable(self) -> bool:
        return True

    def write(self, content: bytes) -> int:  # type: ignore[override]
        """Pass bytes on and add them to the checksum, or keep them if `hold` was called."""
        if self._end is None:
            self._crc = zlib.crc32(content, self._crc)
            self._stream.write(content)
        else:
            self._end += content
        return len(content)

    def hold(self) -> None:
        """Keep all further writes back. Call it before the footer is written."""
        self._end = bytearray()

    def finish(self) -> None:
        """Write what was held back, with the checksum filled in."""
        assert self._end
        self._stream.write(stamped(bytes(self._end), self._crc))
