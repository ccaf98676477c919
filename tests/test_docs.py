"""Runs the manual's examples as a reader would, and checks the output that it shows."""

import doctest
import importlib
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT, bigms

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN_ELSEWHERE = {
    "api.md": "test_the_examples_in_docstrings_run",
    "architecture.md": "tests/survey/test_driver.py",
    "data.md": "tests/test_agency_designs.py",
}


def blocks_of(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)


def output_of(script):
    """Run a block's commands. One that ends in `|| true` must reject the model."""
    output = ""
    for line in script.replace("\\\n", "").splitlines():
        # .ci/check-install and .ci/run carry out the installs.
        if "pip install" not in line:
            command, is_rejected, _ = line.partition("|| true")
            program, *arguments = shlex.split(command, comments=True)
            assert program == "bigms"
            done = bigms(*arguments)
            assert done.returncode == (3 if is_rejected else 0), done.stderr
            output += done.stdout + done.stderr
    return " ".join(output.split())


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks_of(p) and p.name not in RUN_ELSEWHERE], ids=lambda p: p.name
)
@pytest.mark.slow
@pytest.mark.usefixtures("clone")
@pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
def test_the_examples_run_and_print_what_is_shown(page):
    output, names = "", {}
    for language, text in blocks_of(page):
        if language == "toml":
            Path(re.match(r"# (\w+\.toml)\n", text)[1]).write_text(text)
        elif language == "sh":
            output = output_of(text)
        elif language == "python":
            exec(text, names)
        else:
            assert language == "text"
            shown = [" ".join(line.split()) for line in text.splitlines()]
            assert [line for line in shown if line not in output] == []
    for table in Path().glob("*.md"):
        assert table.read_text().strip() in page.read_text()


@pytest.mark.parametrize("module", ["api.rates", "api.running", "api.result", "runtime.errors"])
@pytest.mark.usefixtures("clone")
def test_the_examples_in_docstrings_run(module):
    imported = importlib.import_module(f"bigms.{module}")
    failed, attempted = doctest.testmod(imported, extraglobs={"bigms": sys.modules["bigms"]})
    assert (failed, attempted > 0) == (0, True)


def test_the_generated_pages_are_current():
    generated = runpy.run_path(str(ROOT / "docs/generate.py"))["generate"]()
    stale = [name for name, text in generated.items() if (ROOT / name).read_text() != text]
    assert stale == [], "run: python -m docs.generate"


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings
        ]


def test_the_pages_that_code_and_jobs_name_exist():
    patterns = ("bigms/**/*.py", "benchmarks/*.py", "jobs/**/*.md", "jobs/*.toml")
    text = "".join(path.read_text() for pattern in patterns for path in ROOT.glob(pattern))
    named = set(re.findall(r"docs/[\w-]+\.md", text))
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
