import gc
import os
import socket
import zlib

import pytest
from hypothesis import HealthCheck, settings

from tests.helpers import Workspace
from tests.reports import draw_reports
from tests.runtime.s3_server import pointed_at

os.environ["NUMBA_BOUNDSCHECK"] = "1"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
LONGEST = ("tests/runtime/", "tests/report/", "tests/montecarlo/", "tests/test_", "tests/cli/")


def pytest_addoption(parser):
    parser.addoption("--draw-all", action="store_true", help="draw the report of every run")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith(LONGEST))


def pytest_collection_finish():
    # Otherwise every full collection walks all that the tests have imported.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Besides the tests that ask for it, every tenth quick one draws its reports."""
    is_of_report = item.path.parent.name == "report"
    is_asked = item.get_closest_marker("draws") or item.config.getoption("--draw-all")
    is_sampled = zlib.crc32(item.nodeid.encode()) % 10 == 0 and not item.get_closest_marker("slow")
    draw_reports(is_of_report or is_asked or is_sampled, has_plotly=is_of_report)


@pytest.fixture(autouse=True, scope="session")
def no_real_s3():
    """An S3 client that a test makes by mistake must find no real service or credentials."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pointed_at(closed.getsockname()[1]):
            yield


@pytest.fixture
def work(tmp_path):
    return Workspace(tmp_path)


@pytest.fixture(scope="session")
def postgres():
    from tests.databases import postgres_server

    with postgres_server() as run:
        yield run
