"""Maximum score classification on large, weighted, clustered surveys."""

import importlib
from typing import TYPE_CHECKING, Any

from bigms.runtime import __version__ as __version__
from bigms.runtime.errors import BigmsError, BigmsWarning, InputError

if TYPE_CHECKING:
    from bigms.api.rates import rates
    from bigms.api.result import Result
    from bigms.api.running import fit, load, run


__all__ = ["BigmsError", "BigmsWarning", "InputError", "Result", "fit", "load", "rates", "run"]


def __getattr__(name: str) -> Any:
    """Imports the API on first use, so that the command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'bigms' has no attribute {name!r}")
    module = "rates" if name == "rates" else "running"
    return getattr(importlib.import_module(f"bigms.api.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
