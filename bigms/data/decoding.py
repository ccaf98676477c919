"""Turns a text file's bytes into text with plain line ends, whatever its encoding."""

import codecs
import io
import re
from collections.abc import Iterator

import pyarrow as pa

from bigms.errors import InputError
from bigms.storage import is_remote, store_of
from bigms.text import first_line

_WESTERN = "windows-1252"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FILES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"ARROW1", b"$FL2", b"<stata_dta>")
# Accents as UTF-8 writes them, whole words in another script, and bytes that Windows-1252 lacks.
_NOT_WESTERN = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")


def decoded(
    path: str, encoding: str | None, key: str, block_bytes: int, notes: list[str]
) -> Iterator[str]:
    """The text in blocks. A guessed encoding adds a warning to `notes`."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    decoder, is_open_to_guess, is_guessed, line = None, False, False, 1
    for block in _blocks(path, block_bytes):
        is_first = decoder is None
        if decoder is None:
            encoding = _evident_encoding(path, block, encoding, key, notes)
            is_open_to_guess = encoding is None
            decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
        held = decoder.getstate()[0]
        if is_open_to_guess and not block.isascii() and not held and not _is_utf8(block):
            decoder, is_guessed = codecs.getincrementaldecoder(_WESTERN)(), True
            notes.append(_western_note(path, block, line, key))
        if is_guessed and (odd := _NOT_WESTERN.search(block)):
            place = line + len(block[: odd.end()].splitlines()) - 1
            raise _undecodable(path, place, "neither UTF-8 nor Windows-1252 throughout", key)
        try:
            text = newlines.decode(decoder.decode(block, not block), not block)
        except UnicodeError as error:
            before = block[: getattr(error, "start", 0)].decode(encoding or "utf-8", "replace")
            place = line + before.replace("\r\n", "\n").replace("\r", "\n").count("\n")
            raise _undecodable(path, place, f"not {encoding or 'UTF-8'} throughout", key) from None
        is_open_to_guess &= text.isascii()
        line += text.count("\n")
        yield text.removeprefix("\ufeff") if is_first else text


def _blocks(path: str, block_bytes: int) -> Iterator[bytes]:
    """The bytes, unzipped, and an empty block at the end."""
    try:
        with store_of(path).reading(path) if is_remote(path) else pa.OSFile(path) as source:
            compression = "gzip" if source.read(2) == b"\x1f\x8b" else None
            source.seek(0)
            stream = pa.input_stream(source, compression, buffer_size=1 << 20)
            while block := stream.read(block_bytes):
                yield block
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"Cannot read {path}: {first_line(error)}. Replace or remove it."
        ) from None
    yield b""


def _evident_encoding(
    path: str, head: bytes, stated: str | None, key: str, notes: list[str]
) -> str | None:
    """A byte-order mark outranks the option, which may be meant for the source's other files."""
    if head.startswith(_OTHER_FILES):
        raise InputError(
            f"{path} is not text, whatever its name says. If it is a workbook or a zip archive, "
            "save the table as CSV. Otherwise give it its true extension."
        )
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return name
    if stated:
        if not (codecs.lookup(stated).name.startswith("utf") or head.isascii()) and _is_utf8(head):
            notes.append(f"{path} looks like UTF-8, but {key}.encoding has it read as {stated}.")
        return stated
    for name, high_bytes in (("utf-16-le", head[1:200:2]), ("utf-16-be", head[:200:2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            notes.append(f"{path} was read as {name}. If that is wrong, set {key}.encoding.")
            return name
    return None


def _is_utf8(block: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block)
    except UnicodeDecodeError:
        return False
    return True


def _western_note(path: str, block: bytes, line: int, key: str) -> str:
    accent = re.search(rb"[\x80-\xff]", block)
    assert accent
    line += len(block[: accent.end()].splitlines()) - 1
    near = block[max(accent.start() - 20, 0) : accent.start() + 20].decode(_WESTERN, "replace")
    word = re.findall(r"\w*[^\x00-\x7f]\w*", near, re.ASCII)[0]
    return (
        f"{path} is not UTF-8, and was read as Windows-1252: line {line:,} has {word!r}. "
        f"Set {key}.encoding to confirm or change that."
    )


def _undecodable(path: str, line: int, fault: str, key: str) -> InputError:
    return InputError(
        f"{path}, line {line:,}: the text is {fault}. Save it as UTF-8, or name its encoding, "
        f'as in {key}.encoding = "windows-1251".'
    )
