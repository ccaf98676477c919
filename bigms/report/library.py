"""plotly.js, packed to travel inside the page."""

import base64
import gzip
import importlib.util
import threading
from functools import cache
from pathlib import Path

from bigms.errors import BigmsError

_packing = threading.Lock()


def pack(content: bytes) -> str:
    """What `unpack` in page.js reverses. The text has no character that HTML treats specially."""
    return base64.b64encode(gzip.compress(content, compresslevel=1, mtime=0)).decode()


def packed_plotly() -> str:
    with _packing:
        return _packed_plotly()


@cache
def _packed_plotly() -> str:
    return pack(_plotly_path().read_bytes())


def plotly_licence() -> str:
    """The comment at the top of plotly.js, which packing makes unreadable."""
    with _plotly_path().open("rb") as file:
        header, end, _ = file.read(1024).partition(b"*/")
    return (header + end).decode() if end else ""


def _plotly_path() -> Path:
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise BigmsError("The report needs the plotly package. Install it.")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
