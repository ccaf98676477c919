"""Tells a file's real format from its first bytes, whatever its name."""

import re
from typing import Literal

from bigms.runtime.errors import InputError
from bigms.runtime.storage import store_of

Format = Literal["parquet", "csv", "arrow", "stata", "spss", "sas", "xport", "r", "ipums"]
FORMAT_NAMES: dict[Format, str] = {
    "parquet": "Parquet",
    "csv": "CSV",
    "arrow": "Arrow",
    "stata": "Stata",
    "spss": "SPSS",
    "sas": "SAS",
    "xport": "SAS transport",
    "r": "R",
    "ipums": "IPUMS",
}
_SAS = rb"\0{12}\xc2\xea\x81"
_READ: dict[Format, bytes] = {
    "parquet": rb"PAR1",
    "arrow": rb"ARROW1",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]",
    "sas": _SAS + rb"\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "r": rb"RD[AX]\d\n|X\n\0\0\0",
}
_UNPACK = "Unpack it first."
_EXPORT = "Save it as Parquet or CSV."
_OTHERS = {
    rb"<stata_dta><header><release>1[2-9]": (
        "a Stata file of a version after 119, as with alias variables",
        "In Stata, run frunalias and save it again.",
    ),
    rb"\*\*COMPRESSED\*\*|LIB CONTROL": (
        "a SAS CPORT file, which only SAS reads",
        "Import it with PROC CIMPORT, and use the .sas7bdat file.",
    ),
    _SAS + rb"\x63": ("a SAS catalogue, which holds no rows", "Name the .sas7bdat file."),
    rb".{8}ENCRYPTEDSAV": ("an encrypted SPSS file", "Save it without a password."),
    rb".{0,120}SPSS PORT FILE|.{200,480}SPSSPORT": ("an SPSS portable file", "Save it as .sav."),
    rb"PARE": ("an encrypted Parquet file", "Save it without encryption."),
    rb"PK\x03\x04": ("a zip archive or a workbook", "Unpack it, or save the table as CSV."),
    rb"\xd0\xcf\x11\xe0": ("an old Excel workbook", _EXPORT),
    rb"\x1f\x8b": ("compressed with gzip", _UNPACK),
    rb"BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": ("a compressed archive", _UNPACK),
    rb"ORC[\0-\x1f]": ("an ORC file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"(?i:\s*<(!doctype html|html))": ("a web page", "Download the data again."),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the data with git lfs pull."),
}


def head_of(path: str) -> bytes:
    """Read enough of a file's start to tell its format."""
    with store_of(path).reading(path) as stream:
        return stream.read(512)


def format_of(head: bytes) -> Format | None:
    """Tell a binary format that bigms reads by the file's first bytes; None for any other."""
    return next((kind for kind, sign in _READ.items() if re.match(sign, head, re.DOTALL)), None)


def refuse_other_format(path: str, head: bytes, expected: Format | None = None) -> None:
    """Raise if the file is of a known kind that bigms does not read."""
    for sign, (what, advice) in _OTHERS.items():
        # R compresses its files.
        if re.match(sign, head, re.DOTALL) and (expected, advice) != ("r", _UNPACK):
            raise InputError(f"{path} is {what}.", advice) from None


def unreadable(path: str, expected: Format, cause: str) -> InputError:
    """Make the error for a file that its reader gave up on."""
    head = head_of(path)
    refuse_other_format(path, head, expected)
    if (found := format_of(head)) not in (None, expected):
        return InputError(
            f"{path} is in the {FORMAT_NAMES[found or expected]} format, whatever its name says.",
            "Give it its true extension.",
        )
    return InputError(
        f"{path} is not a whole {FORMAT_NAMES[expected]} file: {cause}.", "Replace or remove it."
    )
