"""Tables for a paper."""

import shutil
import subprocess

import pytest

import bigms
from bigms.report.recodes import recode_of
from tests.helpers import ROOT, synthetic
from tests.report.surveys import stepped, zigzag

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")

TABLES = ["coefficients", "targets", "cells", "scenarios"]
ODD = "\\input{x} 5% & #_^~$ | <b> `\x1b\x07\u202e"


def test_the_note_gives_the_rows_design_and_settings():
    result = bigms.fit(synthetic(), "y ~ x + g", weight="w", cluster="psu", tau=[0.3, 0.5])
    lines = result.to_markdown(table="scenarios").splitlines()
    assert lines[0] == "| τ | Status | Rows | Above τ | Left open | Below τ |"
    assert lines[2].startswith(f"| 0.3 | ok | 3,000 | {result.scenarios['share_one'][0]:.1%} |")
    for fact in ("3,000 survey rows", "9 clusters", "τ = 0.3 and 0.5", "α = 0.05", "guarded"):
        assert fact in lines[-1]
    assert "design: random" in lines[-1]
    assert "Note." not in result.to_latex(0, 2)
    assert "Note." in result.to_latex(0, 2, note=True)
    with pytest.raises(bigms.InputError, match="Did you mean 'targets'"):
        result.to_latex(table="target")
    with pytest.raises(bigms.InputError, match="Write table='cells'"):
        result.to_latex("cells")
    with pytest.raises(bigms.InputError, match="5,001 rows"):
        result.refit(grid={"x": {"start": 0, "stop": 5000}, "g": "a"}).to_latex(0, table="targets")


def test_a_target_has_its_own_cell_and_a_rejection_is_said():
    survey = stepped().rename({"g": "Label"})
    lines = bigms.fit(survey, "y ~ x", by="Label").to_markdown(table="targets").splitlines()
    assert "| a | 3 | Left open |  | −1 | 1 | 50.0% | 100 |" in lines
    assert "| b | 3 | Below 50% | cell | −1 | 0 | 10.0% | 100 |" in lines
    text = bigms.fit(zigzag(), "y ~ x").to_markdown(table="cells")
    assert "| rejected | 2 | Clearly above 50%, in conflict | 75.0% |" in text


def test_a_band_gives_its_estimates():
    result = bigms.fit(synthetic(), "y ~ x + g", region="logit")
    estimates = result.boundaries["estimate"]
    last = result.to_markdown().splitlines()[-1]
    assert last.startswith(f"| g: c | {estimates[-1] / estimates[0]:.3g} [")


def test_a_folder_of_format_1_is_exported():
    result = bigms.load(ROOT / "tests/stored/output-v1")
    assert all("Note." in result.to_markdown(table=table, note=True) for table in TABLES)


@pytest.mark.slow
def test_the_tables_compile_and_text_stays_text(tmp_path):
    grid = {"x": {"start": 0, "stop": 59}}
    result = bigms.fit(stepped(ODD, "[1]*"), "y ~ x + g", grid=grid, where="g <> '$_%'")
    tables = [result.to_latex(table=table, note=True) for table in TABLES]
    for text in (*tables, *(result.to_markdown(table=table) for table in TABLES)):
        assert text.replace("\n", "").isprintable()
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex or pdftotext is not on PATH")
    start = r"\documentclass{article}\usepackage{longtable}\pdfpagewidth=20in\begin{document}"
    (tmp_path / "a.tex").write_text("\n\n".join([start, *tables, r"\end{document}"]), "utf-8")
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "errors": "replace"}
    done = subprocess.run(["pdflatex", "-halt-on-error", "-no-shell-escape", "a.tex"], **options)
    assert done.returncode == 0, done.stdout[-1500:]
    text = subprocess.run(["pdftotext", "-layout", "a.pdf", "-"], **options).stdout
    assert text.count("Above 50%") == result.scenarios["n_one"].item()
    assert "\\input{x} 5% & #" in text


@pytest.mark.parametrize(
    ("sql", "is_whole", "texts"),
    [
        ("FLOOR(age / 10) * 10", True, {20: "20–29", 25: None}),
        ("CASE g WHEN 'it''s' THEN 1 WHEN 'b' THEN 1 ELSE 2 END", False, {1: "it's or b"}),
        ("a = 2 AND b > 1", False, {0: "no", 1: "yes"}),
        ('floor("a b"/2.5)', False, {2: "5 to under 7.5"}),
        (
            "CASE WHEN b < 25 THEN 0 WHEN b <= 30 THEN 1 ELSE 2 END",
            False,
            {0: "under 25", 1: "25 to 30", 2: "over 30, or missing"},
        ),
        (
            "CASE WHEN b IS NULL THEN NULL WHEN b >= 65 THEN 2 WHEN b > 17 THEN 1 ELSE 0 END",
            True,
            {2: "65 or more", 1: "18–64", 0: "up to 17"},
        ),
    ],
)
def test_a_code_is_named_by_its_range(sql, is_whole, texts):
    assert {code: recode_of(sql).text(code, is_whole) for code in texts} == texts


@pytest.mark.parametrize(
    "sql",
    [
        "FLOOR(age / 10) + 1",
        "(a > 1) + (b > 1)",
        "CASE WHEN a < 1 THEN 0 WHEN b < 2 THEN 1 END",
        "CASE WHEN a < 1 THEN 0 WHEN a < 2 THEN 1 ELSE 0 END",
        "CASE WHEN a < 2 THEN 0 WHEN a < 1 THEN 1 END",
    ],
)
def test_other_recodes_keep_their_codes(sql):
    assert recode_of(sql) is None
