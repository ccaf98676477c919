import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from typer.testing import CliRunner

import bigms
from bigms.cli import app
from bigms.method.proportions import is_reliable
from tests.helpers import ROOT, SHARED, from_counts, needs_shared, synthetic

pytestmark = pytest.mark.filterwarnings("ignore::bigms.BigmsWarning", "error::RuntimeWarning")

FROM_R = pl.read_csv(ROOT / "tests/reference/rates.csv", schema_overrides={"g": pl.String})
SNUM, PSU, TYPE = pl.col("snum"), pl.col("psu"), pl.col("stype")
NHANES = {"weight": "WTMEC2YR", "cluster": "SDMVPSU", "strata": "SDMVSTRA"}
DESIGN = {"weight": "w", "cluster": "psu", "strata": "stratum"}


def schools():
    """The columns that tests/reference/rates.R makes, and the design of its jackknife."""
    rows = pl.read_csv(ROOT / "tests/reference/apistrat.csv").with_columns(psu=SNUM % 6)
    is_apart = (PSU < 2) & (TYPE != "M")
    units = rows.select("stype", "psu").unique().sort("stype", "psu").rows()
    rows = rows.with_columns(
        g=(pl.col("meals") // 34).clip(0, 2),
        y=pl.col("api00") >= 600,
        zone=pl.when(is_apart).then(pl.format("{} {}", TYPE, PSU)).otherwise(TYPE),
        **{f"y{m}": pl.col("api00") + 40 * (SNUM % (m + 1)) >= 640 for m in (1, 2, 3)},
        **{
            f"r{i}": pl.col("pw") * pl.when(h == TYPE).then(1.2 * (c != PSU)).otherwise(1)
            for i, (h, c) in enumerate(units)
        },
    )
    return rows, {"columns": "r[0-9]*", "method": "jkn", "scales": [5 / 6] * len(units)}


def stacked(rows):
    return pl.concat(
        rows.with_columns(
            y=f"y{m}",
            g=((pl.col("meals") + 9 * (SNUM % (m + 1))) // 34).clip(0, 2),
            pw=pl.col("pw") * (1 + m * (SNUM % 2) / 10),
            m=m,
        )
        for m in (1, 2, 3)
    )


def assert_as_in_r(name, rows, outcome, by, **keys):
    expected = FROM_R.filter(design=name)
    found = bigms.rates(rows, outcome, by, {by: expected["g"][0]}, **keys)
    assert found[by].cast(pl.String).equals(expected["g"])
    # Without differences, the errors come from the moments alone.
    alone = bigms.rates(rows, outcome, by, **keys)
    assert_frame_equal(alone, found[alone.columns], rel_tol=1e-9)
    for column in (column for column in expected[:, 2:] if column.count()):
        # R gives the reference group a difference from itself, with a test of it.
        rows = slice(column.name.startswith(("difference", "p_")) * 1, None)
        assert found[column.name][rows].to_numpy() == pytest.approx(
            column[rows].to_numpy(), rel=1e-8, abs=1e-12
        ), column.name


@pytest.mark.parametrize(
    ("name", "keys"),
    {
        "simple": {"weight": None},
        "fpc_rows": {"strata": "stype", "fpc": "fpc"},
        "weightless": {"weight": None, "strata": "stype", "fpc": "fpc"},
        "clusters": {"cluster": "dnum"},
        "lonely": {"cluster": "psu", "strata": "zone"},
        "jkn": {},
        "plausible_jkn": {},
        "stacked_rows": {"strata": "stype", "imputation": "m"},
        "stacked_clusters": {"cluster": "psu", "strata": "zone", "imputation": "m"},
    }.items(),
)
def test_every_design_gives_what_r_does(name, keys):
    rows, replicates = schools()
    keys = {"weight": "pw", "replicates": replicates if "jkn" in name else None} | keys
    outcome = ["y1", "y2", "y3"] if "plausible" in name else "y"
    assert_as_in_r(name, stacked(rows) if "stacked" in name else rows, outcome, "g", **keys)


@needs_shared
def test_the_larger_surveys_give_what_r_does():
    nhanes, recs = SHARED / "data/nhanes_2009_2012.csv", SHARED / "data/recs2015.parquet"
    assert_as_in_r("nhanes", nhanes, "Diabetes = 'Yes'", "Race1", where="Age >= 20", **NHANES)
    fay = {"columns": "BRRWT*", "method": "fay", "rho": 0.5}
    assert_as_in_r("recs", recs, "ACUsed", "Urbanicity", weight="NWEIGHT", replicates=fay)
    design = {"weight": "weight", "cluster": "PSU", "strata": ["district", "year", "stratum"]}
    assert_as_in_r("yrbs", SHARED / "data/yrbs_districts.parquet", "is_hopeless", "year", **design)


def test_a_cell_has_the_error_of_its_rate_whatever_tau_is():
    result = bigms.fit(schools()[0], "y ~ g", weight="pw", cluster="dnum", tau=[0.2, 0.7])
    expected = FROM_R.filter(design="clusters").select("std_error", "lower", "upper").to_numpy()
    found = result.cells.select("mean_std_error", "mean_lower", "mean_upper").to_numpy()
    assert found == pytest.approx(np.vstack([expected, expected]), rel=1e-8)
    printed = result.to_markdown(table="cells")
    assert printed.count(" | ".join(f"{value:.1%}" for value in expected[1])) == 2
    assert "Korn and Graubard" in printed


def test_odd_groups_get_what_can_be_said_of_them():
    rows = from_counts("g", ("none", 0, 40), ("all", 40, 0), ("lone", 20, 20), ("plain", 90, 110))
    rows = rows.with_columns(psu=pl.when(g="lone").then(0).otherwise(pl.row_index()))
    unused = pl.DataFrame([("empty", None, 1), (None, 1, 2)], rows.schema, orient="row")
    with pytest.warns(bigms.BigmsWarning, match="Groups with no rate.*: g = empty"):
        found = bigms.rates(pl.concat([rows, unused]), "y", "g", {"g": "none"}, cluster="psu")
    every, lone, none, plain = found.to_dicts()
    # Clopper and Pearson's interval.
    assert (none["lower"], none["upper"]) == (0, pytest.approx(1 - 0.025 ** (1 / 40)))
    assert (every["lower"], every["upper"]) == (pytest.approx(0.025 ** (1 / 40)), 1)
    assert (every["difference"], every["p_value"]) == (1, None)
    assert (lone["std_error"], lone["lower"], lone["upper"]) == (None, 0, 1)
    assert (lone["difference"], lone["difference_std_error"]) == (0.5, None)
    assert found["is_reliable"].to_list() == [False, False, False, True]
    assert plain["p_value"] < 1e-6


def test_replicates_show_that_a_group_is_in_one_cluster():
    rows, replicates = schools()
    found = bigms.rates(rows, "y", ["stype", "psu"], weight="pw", replicates=replicates)
    mixed = found.filter(pl.col("estimate").is_between(0, 1, "none"))
    assert mixed.select("std_error", "lower", "upper", "df").unique().rows() == [(None, 0, 1, 0)]


def test_groups_keep_the_order_of_their_levels_whatever_their_name():
    rows = synthetic(n=90).with_columns(pl.col("g").cast(pl.Enum(["c", "a", "b"])).alias("^.$"))
    assert bigms.rates(rows, "y", "^.$", {"^.$": "a"}).to_series().to_list() == ["c", "a", "b"]


def test_the_reference_is_the_group_with_the_same_other_values():
    rows = synthetic(n=600).filter((pl.col("x") > 0) | (pl.col("g") != "b")).rename({"g": "df"})
    found = bigms.rates(rows, "y", ["df", "x"], {"x": 0}, **DESIGN)
    assert "bigms_df" in found.columns
    assert found.filter(df="b")["difference"].is_null().all()
    alone = bigms.rates(rows, "y", "x", {"x": "0.0"}, where="df = 'c'", **DESIGN)
    assert_frame_equal(found.filter(df="c").drop("df").rename({"bigms_df": "df"}), alone)


@pytest.mark.parametrize(
    ("share", "error", "n", "df", "expected"),
    [
        (0.5, 0.05, 100, 20, True),
        (0.5, 0.05, 100, 7, False),
        (0.5, 0.08, 100, 20, False),  # 30 points wide
        (0.05, 0.02, 150, 20, False),  # wider than 130% of itself
        (0.002, 0.002, 500, 20, True),  # but under 5 points
        (0.5, 0.01, 29, 20, False),
    ],
)
def test_the_standards_for_publishing(share, error, n, df, expected):
    assert is_reliable(*np.array([[share], [error], [n], [df]])).item() == expected


def test_imputations_lose_degrees_of_freedom():
    rows, keys = schools()[0], {"weight": "pw", "cluster": "psu", "strata": "stype"}
    each = pl.concat(bigms.rates(rows, f"y{m}", **keys) for m in (1, 2, 3))
    found = bigms.rates(rows, ["y1", "y2", "y3"], **keys).row(0, named=True)
    share = 4 / 3 * each["estimate"].var() / found["std_error"] ** 2
    df = 1 / (share**2 / 2 + 18 / (16 * 15 * (1 - share)))
    assert found["df"] == pytest.approx(df)
    p, ratio = found["estimate"], stats.t.ppf(0.025, 199) / stats.t.ppf(0.025, df)
    size = p * (1 - p) / found["std_error"] ** 2 * ratio**2
    assert found["lower"] == pytest.approx(stats.beta.ppf(0.025, size * p, size * (1 - p) + 1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"versus": {"g": "z"}}, "'z' is in no used row of 'g'. Its values are a, b, c"),
        ({"versus": {"x": 1}}, "'x' is not one of the by columns"),
        ({"by": "strata"}, "Did you mean 'stratum'"),
        ({"region": "graded"}, "no meaning for rates"),
        ({"out": "rates.xlsx"}, "ends in one of"),
        ({"where": "x > 9"}, "No row can be used"),
    ],
)
def test_what_cannot_be_done_is_refused(keys, message):
    with pytest.raises(bigms.InputError, match=message):
        bigms.rates(synthetic(n=50), "y", **{"by": "g"} | keys)


def test_the_command_prints_with_the_labels_of_the_file(work):
    odd = "<b>R&D</b> 5% | $x_1"
    pyreadstat.write_sav(
        from_counts("sex", (1, 30, 70), (2, 50, 50), (3, 1, 4)).to_pandas(),
        str(work.folder / "survey.sav"),
        column_labels=["Sex of respondent", "Has a cough"],
        variable_value_labels={"sex": {1: "Men", 2: "Women", 3: odd}},
    )
    job = work.write("job.toml", 'data = { source = "survey.sav", outcome = "y" }')
    paths = {
        end: work.out / f"rates.{end}" for end in ("parquet", "csv", "md", "tex", "svg", "html")
    }
    options = ["--by", "sex", "--versus", "sex=Men", "--set", "inference.tau=0.4"]
    done = CliRunner().invoke(
        app, ["rates", job, *options, *(f"--out={p}" for p in paths.values())]
    )
    assert done.exit_code == 0, done.output
    found = pl.read_parquet(paths["parquet"])
    assert found["sex_label"].to_list() == ["Men", "Women", odd]
    assert_frame_equal(pl.read_csv(paths["csv"]), found)
    header, _, men, women, *_, note = paths["md"].read_text().splitlines()
    assert header.startswith("| Sex of respondent | Rows | Rate (%) | SE | 95% interval | Diff")
    assert men == "| Men | 100 | 30.0 | 4.6 | 21.2 to 40.0 | Reference |  |  |"
    assert "| 20.0 | 6.6 to 33.4 | 0.004 |" in women
    assert all(fact in note for fact in ("Has a cough", "205", "respondent = Men", "unsteady"))
    words = [node.text for node in ElementTree.parse(paths["svg"]).findall("{*}text")]
    assert [word for word in words if word in found["sex_label"]] == ["Women", "Men", odd]
    assert "τ = 40%" in words
    assert "<b>" not in paths["html"].read_text()
    if shutil.which("pdflatex"):
        paper = r"\documentclass{article}\begin{document}\input{rates.tex}\end{document}"
        command = ["pdflatex", "-halt-on-error", "-draftmode", "-jobname=paper", paper]
        subprocess.run(command, cwd=work.out, check=True, capture_output=True, input=b"")
