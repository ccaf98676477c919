import re
import tomllib

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from bigms.diagnose import levels
from bigms.diagnose.inspect import inspect_source
from bigms.diagnose.starter import write_starter
from bigms.job.load import load_job, load_source
from bigms.job.schema import Csv
from bigms.pipeline.run import run_job
from bigms.runtime.errors import InputError
from bigms.sources.source import Source
from tests.helpers import SHARED, Result, bigms, needs_shared, synthetic


@pytest.fixture
def survey(work):
    rows = synthetic(n=600).to_pandas().rename(columns={"w": "WTMEC2YR"})
    rows["y"] = (2 - rows["y"]).mask(rows.index < 10, 9).mask(rows.index < 3)
    rows["Weight"], rows["BMI"] = 50 + rows.index / 10, 25
    path = work.write("in/survey.sav", b"")
    pyreadstat.write_sav(
        rows,
        path,
        column_labels={"y": 'Ever "smoked"\nweight = 1'},
        variable_value_labels={"y": {1: "Yes", 2: "No", 9: "Refused"}},
    )
    return path


def report(path, *patterns):
    text, _ = inspect_source(Source.open("data.source", [path], Csv()), patterns)
    return re.sub(" +", " ", text)


def start(path, job, *overrides):
    write_starter(load_source(path, overrides), job)
    return job.read_text()


def test_inspect_counts_levels_over_all_batches(survey, monkeypatch):
    monkeypatch.setattr(levels, "_BATCH_VALUES", 1000)
    text, ones = report(survey), synthetic(n=600)["y"][10:].sum()
    assert "1 file (SPSS): 600 rows, 8 columns" in text
    assert 'y numeric 3 1, 2, 9 Ever "smoked"\\nweight = 1\n' in text
    assert f" 1 {ones} Yes\n 2 {590 - ones} No\n 9 7 Refused\n" in text
    assert "Weight numeric 0 50 to 109.9, over 200 values" in text


def test_inspect_names_the_design_and_doubts_body_weight(survey):
    hints = [
        line.split()[:2] for line in report(survey, "smoked").split("codebook:\n")[1].split("\n")
    ]
    assert hints == [
        ["weight", "WTMEC2YR"],
        ["weight?", "Weight"],
        ["cluster", "psu"],
        ["strata", "stratum"],
    ]


def test_a_wide_file_gets_a_line_for_each_column_and_a_filter(work):
    path = work.write("s.parquet", {f"q{i}": [1, 2] for i in range(100)})
    assert 100 < report(path).count("\n") < 110
    assert re.findall(r"\nq\d+", report(path, "Q1", "q?7"))[:3] == ["\nq1", "\nq17", "\nq27"]
    with pytest.raises(InputError, match="no name or label matches"):
        report(path, "income")


def test_inspect_shows_a_file_that_a_run_would_refuse(work):
    done = bigms("inspect", work.write("s.csv", "w;g\n1.234;NA\n17;\x1b[2J\n"))
    assert (done.returncode, "\x1b" in done.stdout) == (0, False)
    assert "'1.234'" in done.stdout
    assert "data.csv.decimal" in done.stderr


def test_a_starter_job_runs_once_every_choice_is_made(survey, work):
    job = work.folder / "jobs/first.toml"
    assert (
        bigms("init", "in/survey.sav", "--out", "jobs/first.toml", cwd=work.folder).returncode == 0
    )
    text = job.read_text()
    assert tomllib.loads(text)["data"]["source"] == "../in/survey.sav"
    assert tomllib.loads(text)["inference"]["region"] == "guarded"
    assert '#   "y = 1"' in text
    assert '"Weight": may be body weight' in text
    text = text.replace("# y = [9]", "y = [9]")
    choices = {"outcome": "y = 1", "index": "x", "cluster": "psu", "strata": "stratum"}
    for key, value in (choices | {"weight": "WTMEC2YR"}).items():
        with pytest.raises(InputError, match=rf"FILL IN.*\.{key}"):
            load_job(job)
        text = text.replace(f'\n{key} = "FILL IN"', f'\n{key} = "{value}"')
        job.write_text(text)
    run_job(load_job(job, out=str(work.out)))
    assert Result(work.out).manifest["rows"]["used"] == 590
    with pytest.raises(InputError, match="overwrites nothing"):
        start(survey, job)
    assert job.read_text() == text


def test_odd_names_stay_text_and_the_examples_work(work):
    name = 'a "b"\n[output]\x7f'
    rows = pl.DataFrame({name: ["it's", "Ann"], "wt\nweight = 1": [1.5, 2.5]})
    path = work.write('~o"dd [1].csv', rows.write_csv(separator=";"))
    job = work.folder / "job.toml"
    text = start(path, job, "data.csv.separator=;")
    tree = tomllib.loads(text)
    assert (list(tree), tree["data"]["weight"]) == (["data", "model", "inference"], "FILL IN")
    example = tomllib.loads("sql = " + re.search(r'#   (".* = .*")', text)[1])["sql"]
    assert rows.select(pl.sql_expr(example)).to_series().to_list() == [True, False]
    filled = ["data.outcome=y", "data.weight=1", "data.cluster=[]", "model.index=x"]
    data = load_job(job, filled).data
    assert (data.source, data.csv.separator) == ([path], ";")


@pytest.mark.parametrize("weight", ["NWEIGHT", "REPWT"])
def test_replicates_never_include_the_full_weight(weight, work):
    names = [f"REPWT{i}" for i in range(1, 11)]
    path = work.write("s.parquet", pd.DataFrame(dict.fromkeys([weight, *names], (1.5, 2.5))))
    data = tomllib.loads(start(path, work.folder / "job.toml"))["data"]
    expected = "REPWT*" if weight == "NWEIGHT" else "REPWT[0-9]*"
    assert data["replicates"] == {"columns": expected, "method": "FILL IN"}
    assert (data["weight"], "cluster" in data) == ("FILL IN", False)


def test_init_spells_out_how_a_csv_was_read(work):
    rows = "".join(f"{x},5;Zürich;{x % 2}\n" for x in range(9))
    source = work.write("s.csv", f"Welle 3\nx;ort;y\n{rows}".encode("latin-1"))
    assert bigms("init", source, "--out", work.folder / "j.toml").returncode == 0
    found = tomllib.loads((work.folder / "j.toml").read_text())["data"]["csv"]
    assert found == {"separator": ";", "decimal": ",", "encoding": "windows-1252", "skip_lines": 1}


def hints_of(path):
    return [line.split()[:2] for line in report(path).split("codebook:\n")[1].split("\n")]


def test_labels_alone_give_the_design_and_the_codes_for_no_answer(work):
    n = np.arange(240)
    codes = {-9: "Refused", -5: "Interview breakoff", -4: "Not reported", -1: "Inapplicable"}
    scale = {-2: "Strongly disagree", -1: "Not at all", 0: "Neither", 2: "Strongly agree"}
    columns = {
        "V1": ("Full sample post-election weight", 0.5 + n / 100),
        "V2": ("Full sample variance unit", n % 2 + 1),
        "V3": ("Full sample variance stratum", n % 5),
        "V4": ("Has a final weight", n % 2),
        "V5": ("Tried to lose weight", np.resize([1, 2, 9], 240)),
        "V6": ("Voted", np.resize([*codes, 1, 2], 240)),
        "V7": ("Taxes are fair", np.resize(list(scale), 240)),
        "V8": ("Imputation number", n // 48 + 1),
        "registration": ("", n % 3),
        "imp": ("How important", np.resize([1, 1, 2, 3], 240)),
    }
    path = str(work.folder / "s.sav")
    pyreadstat.write_sav(
        pd.DataFrame({name: values for name, (_, values) in columns.items()}),
        path,
        column_labels={name: title for name, (title, _) in columns.items()},
        variable_value_labels={"V5": {9: "Refused"}, "V6": codes | {1: "Yes"}, "V7": scale},
    )
    design = [["weight", "V1"], ["cluster", "V2"], ["strata", "V3"], ["imputation", "V8"]]
    assert hints_of(path) == design
    text = start(path, work.folder / "job.toml")
    assert tomllib.loads(text)["data"]["imputation"] == "FILL IN"
    assert re.findall(r"# (\w+) = (\[-?\d.*?\])", text) == [
        ("V5", "[9]"),
        ("V6", "[-9, -5, -4, -1]"),
    ]
    assert re.findall(r'#   "(\w+) = ', text) == ["V6", "V5"]
    covariates = re.findall(r"#   (\w+): ", text.partition("[model]")[2])
    assert covariates == ["V5", "V6", "V7", "registration", "imp"]


def test_the_pattern_shown_for_replicates_leaves_out_their_flag(work):
    rows = synthetic(n=40).with_columns(REPWTP=pl.col("x") % 2)
    path = work.write("s.csv", rows.with_columns(**{f"REPWTP{i}": "w" for i in range(1, 21)}))
    (pattern,) = [name for role, name in hints_of(path) if role == "replicates"]
    result = work.run(path, weight="w", replicates={"columns": pattern, "scale": 0.2})
    assert len(result.manifest["design"]["replicates"]) == 20
    assert not re.search(r"REPWTP\b(?!\[)", start(path, work.folder / "job.toml"))


def test_plausible_values_are_offered_together(work):
    scores = {f"PV{i}{subject}": [1.5, 2.5, 3.5] for subject in ("MATH", "READ") for i in (1, 2)}
    path = work.write("s.parquet", scores)
    assert hints_of(path) == [["plausible", "PV1MATH"], ["plausible", "PV1READ"]]
    text = start(path, work.folder / "job.toml")
    assert '["PV1READ > 500", "PV2READ > 500"]' in text
    assert "PV" not in text.partition("[model]")[2]


def test_init_keeps_the_names_of_a_file_without_a_header(work):
    path = work.write("s.csv", "1,0\n2,1\n")
    text = start(path, work.folder / "job.toml", "data.csv.columns=['x', 'y']")
    assert tomllib.loads(text)["data"]["csv"]["columns"] == ["x", "y"]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("DEMO_G.xpt", "WTINT2YR WTMEC2YR SDMVPSU SDMVSTRA"),
        ("clean_nhanes.sas7bdat", "WTINT2YR WTMEC2YR SDMVPSU SDMVSTRA"),
        ("yrbs2019.sav", "weight psu stratum"),
        ("ZZMR61FL.DTA", "mv005 mv001 mv021 mv022 mv023"),
        ("recs2015.parquet", "NWEIGHT BRRWT*"),
    ],
)
def test_the_design_of_a_real_file(name, design, work):
    path = str(SHARED / "data" / name)
    assert [name for role, name in hints_of(path) if "?" not in role] == design.split()
    model = start(path, work.folder / "job.toml").partition("[model]")[2]
    assert not set(re.findall(r"#   (\w+): ", model)) & set(design.split())


@pytest.mark.parametrize(("n_ages", "region"), [(4, "guarded"), (60, "flexible")])
def test_init_leads_to_the_region_that_suits_the_covariates(n_ages, region, work):
    rows = synthetic(n=600).with_columns(age=pl.int_range(600) % n_ages)
    write_starter(load_source(work.write("s.parquet", rows)), job := work.folder / "job.toml")
    assert tomllib.loads(job.read_text())["inference"]["region"] == region
    assert "#   age: " in job.read_text()
