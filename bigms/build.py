"""Identifies the code that is running, so that a driver and its workers can be compared."""

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path

from bigms import __version__


@cache
def describe_build() -> str:
    """Two commits can share a version number, so the source is hashed too."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes().replace(b"\r\n", b"\n"))
    # Tasks carry these two libraries' objects, which only the same version can read.
    libraries = " and ".join(f"{name} {metadata.version(name)}" for name in ("polars", "formulaic"))
    return f"bigms {__version__} ({source.hexdigest()[:8]}) with {libraries}"
