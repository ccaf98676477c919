import os
import socket
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from bigms.report import page
from tests.helpers import Workspace
from tests.runtime.s3_server import pointed_at

# Numba's cache does not tell loops with bounds checks from those without, so these get their own.
os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache/numba")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def no_real_s3():
    """An S3 client that a test makes by mistake must find no real service or credentials."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pointed_at(closed.getsockname()[1]):
            yield


@pytest.fixture(autouse=True)
def light_reports(request, monkeypatch):
    """Every run still draws its report, but only the report's own tests need 2 MB of plotly.js."""
    if request.path.parent.name != "report":
        monkeypatch.setattr(page, "packed_plotly", str)


@pytest.fixture
def work(tmp_path):
    return Workspace(tmp_path)
