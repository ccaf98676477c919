"""Runs the manual's examples as a reader would, and checks the output that it shows."""

import doctest
import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/tutorial.md", "docs/python.md", "docs/targeting.md", "docs/montecarlo.md"],
)
@pytest.mark.slow
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    assert {"sh", "python"} & {language for language, _ in blocks}

    def output_of(*command):
        options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "timeout": 300}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return " ".join((done.stdout + done.stderr).split())

    output = ""
    for language, text in blocks:
        if language == "toml":
            (tmp_path / text.split()[1]).write_text(text)
        elif language == "sh":
            # .ci/check-install and .ci/run carry out the installs.
            commands = [line for line in text.splitlines() if "pip install" not in line]
            output = output_of("bash", "-ec", "\n".join(commands))
        elif language == "text":
            assert [
                line for line in text.splitlines() if " ".join(line.split()) not in output
            ] == []
    output_of(sys.executable, "-c", "\n".join(text for kind, text in blocks if kind == "python"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings
        ]


@pytest.mark.parametrize("module", ["api.rates", "api.running", "api.result", "runtime.errors"])
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    monkeypatch.chdir(tmp_path)
    imported = importlib.import_module(f"bigms.{module}")
    failed, attempted = doctest.testmod(imported, extraglobs={"bigms": sys.modules["bigms"]})
    assert (failed, attempted > 0) == (0, True)
