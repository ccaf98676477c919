"""Finite populations, jackknives and imputations against R, and each cell's degrees of freedom."""

import numpy as np
import polars as pl
import pytest
from scipy import special

from bigms import BigmsWarning, load
from bigms.montecarlo.catalogue import named_design
from bigms.montecarlo.measures import measure_table
from bigms.montecarlo.runner import Experiment, run_experiment
from bigms.survey import points
from tests.helpers import (
    BAND,
    DESIGN,
    ROOT,
    assert_same,
    continuous,
    from_counts,
    synthetic,
)

c = pl.col
SCHOOLS = (
    pl.read_csv(ROOT / "tests/reference/apistrat.csv")
    .with_columns(x=(c.meals // 34).clip(0, 2), y=c.api00 >= 650, psu=c.snum % 6)
    .with_columns(
        share=c.stype.replace_strict({"E": 0.1, "H": 1, "M": 0.5}, return_dtype=float),
        zone=pl.when(c.psu < 2, c.stype != "M").then(c.stype + c.psu.cast(str)).otherwise("stype"),
    )
    .with_columns(zones=pl.when(zone="H0").then(1).otherwise(8))
    .with_columns(**{f"pv{m}": c.api00 + 40 * (c.snum % (m + 1)) >= 690 for m in (1, 2, 3)})
)
STACKED = pl.concat(
    SCHOOLS.with_columns(
        m=m,
        y=f"pv{m}",
        x=((c.meals + 9 * (c.snum % (m + 1))) // 34).clip(0, 2),
        pw=c.pw * (1 + m * (c.snum % 2) / 10),
    )
    for m in (1, 2, 3)
)
REPLICATED = SCHOOLS.with_columns(
    *(
        (c.pw * pl.when(stype=h).then((c.psu != k) * 1.2).otherwise(1)).alias(f"n{h}{k}")
        for h in "EHM"
        for k in range(6)
    ),
    *(
        (c.pw * pl.when(c.psu // 2 == k, stype=h).then(2 * (c.psu % 2)).otherwise(1)).alias(
            f"t{h}{k}"
        )
        for h in "EHM"
        for k in range(3)
    ),
)
JKN = {"columns": "n*", "method": "jkn", "scales": [5 / 6] * 18}
PLAUSIBLE = ["pv1", "pv2", "pv3"]
CASES = {
    "fpc_rows": (SCHOOLS, {"strata": "stype", "fpc": "fpc"}),
    "fpc_clusters": (SCHOOLS, {"strata": "stype", "cluster": "psu", "fpc": "share"}),
    "fpc_lonely": (SCHOOLS, {"strata": "zone", "cluster": "psu", "fpc": "zones"}),
    "certainty": (SCHOOLS, {"strata": "zone", "cluster": "psu", "lonely": "certainty"}),
    "jkn": (REPLICATED, {"replicates": JKN}),
    "jk2": (REPLICATED, {"replicates": {"columns": "t*", "method": "jk2"}}),
    "plausible_jkn": (REPLICATED, {"replicates": JKN, "outcome": PLAUSIBLE}),
    "plausible_rows": (SCHOOLS, {"strata": "stype", "fpc": "fpc", "outcome": PLAUSIBLE}),
    "stacked_rows": (STACKED, {"imputation": "m"}),
    "stacked_lonely": (STACKED, {"imputation": "m", "strata": "zone", "cluster": "psu"}),
}


def from_r(name):
    return pl.read_csv(ROOT / "tests/reference/designs.csv").filter(design=name)[:, 1:].to_numpy()


@pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")
@pytest.mark.parametrize("name", CASES)
def test_scores_and_standard_errors_match_r(name, work):
    rows, keys = CASES[name]
    result = work.run(rows, **keys, weight="pw", tau=0.4, scale=-1)
    np.testing.assert_allclose(result.cells.select("score", "std_error"), from_r(name), rtol=1e-9)
    assert "contradict" not in result.warnings
    assert result.manifest["rows"]["used"] == len(rows)
    again = load(work.out).refit(tau=[0.3, 0.4]).cells.filter(scenario=1)
    np.testing.assert_allclose(again["half_width"], result.cells["half_width"])


@pytest.mark.parametrize("most_points", [250_000, 90])
def test_the_logit_region_matches_mitools(most_points, work, monkeypatch):
    monkeypatch.setattr(points, "MOST_POINTS", most_points)
    keys = {"imputation": "m", "strata": "stype", "weight": "pw", "tau": 0.4}
    result = work.run(STACKED, **keys, index="meals + ell", region="logit", scale=-1)
    found = result.boundaries.select("estimate", "std_error").to_numpy().copy()
    found[1, 0] += special.logit(0.4)
    np.testing.assert_allclose(found, from_r("stacked_logit"), rtol=1e-6)
    shares = result.scenarios.select("share_one", "share_zero", "share_abstain").row(0)
    assert sum(shares) == pytest.approx(1)


def test_plausible_values_equal_the_same_imputations_stacked(work):
    rows = continuous().with_columns(z=c.y ^ (c.truth.abs() * 1000 % 10 < 1))
    listed = work.run(rows, **BAND, region="graded", outcome=["y", "z"])
    both = pl.concat([rows.with_columns(m=1), rows.with_columns(m=2, y="z")])
    stacked = work.run(both, **BAND, region="graded", imputation="m")
    assert listed.targets["label"].equals(stacked.targets["label"])
    np.testing.assert_allclose(listed.cells["half_width"], stacked.cells["half_width"])
    single = work.run(rows, **BAND, region="graded")
    # The two differ far more than plausible values do, so most are left open.
    assert single.scenarios["share_abstain"][0] < listed.scenarios["share_abstain"][0] < 0.8
    assert listed.boundaries["std_error"][0] > single.boundaries["std_error"][0]


def test_imputations_have_barnard_and_rubins_degrees_of_freedom(work):
    keys = {"weight": "pw", "tau": 0.4, "cluster": "psu"}
    each = pl.concat(work.run(SCHOOLS, **keys, outcome=name).cells for name in PLAUSIBLE)
    parts = each.group_by("x", maintain_order=True).agg(
        b=c.score.var() * 4 / 3, u=(c.std_error**2).mean()
    )
    share = (parts["b"] / (parts["b"] + parts["u"])).to_numpy()
    expected = 1 / (share**2 / 2 + 1 / (6 / 8 * 5 * (1 - share)))
    np.testing.assert_allclose(work.run(SCHOOLS, **keys, outcome=PLAUSIBLE).cells["df"], expected)


def test_an_enumerated_cell_has_no_width_unless_rows_are_in_clusters(work):
    rows = from_counts("x h", (0, 0, 49, 51), (1, 0, 1, 0), (2, 1, 51, 49))
    rows = rows.with_columns(share=1 - 0.9 * c.h, psu=pl.int_range(pl.len()) % 20)
    direct = work.run(rows, strata="h", fpc="share")
    assert direct.cells["half_width"].to_list()[:2] == [0, 0]
    assert direct.cells["sign"].to_list() == [-1, 1, 0]
    clustered = work.run(rows, strata="h", fpc="share", cluster="psu")
    assert (clustered.cells["std_error"][0], clustered.cells["sign"][0]) == (0, 0)
    assert "sampling fraction over 20% in 1 of 2 strata" in clustered.warnings


@pytest.mark.parametrize(
    ("rows", "keys", "cause"),
    [
        (SCHOOLS, {"fpc": "fpc"}, "data.fpc is both 755 and 1018"),
        (SCHOOLS, {"fpc": "20", "strata": "stype"}, "data.fpc is 20 in a stratum"),
        (SCHOOLS, {"fpc": "-1"}, "data.fpc is -1"),
        (SCHOOLS, {"fpc": "NULLIF(fpc, 755)", "strata": "stype"}, "is missing in 50 rows"),
        (SCHOOLS, {"fpc": "stype"}, "data.fpc must be a number"),
        (SCHOOLS, {"strata": "zone", "cluster": "psu", "lonely": "fail"}, "a single cluster"),
        (REPLICATED, {"replicates": {"columns": "n*", "method": "jkn"}}, "needs scales"),
        (REPLICATED, {"replicates": JKN | {"scales": [1]}}, "1 value for 18 replicates"),
        (REPLICATED, {"replicates": JKN, "fpc": "fpc"}, "no meaning with data.replicates"),
        (STACKED, {"imputation": "m", "region": "finite"}, "not defined with imputations"),
        (STACKED, {"imputation": "m", "design": "fixed"}, "not defined with imputations"),
        (STACKED, {"imputation": "m", "outcome": PLAUSIBLE}, "not both"),
        (STACKED, {"imputation": "m", "where": "m = 1"}, "has one value"),
        (STACKED[1:], {"imputation": "m"}, "not every row comes once for each"),
        (SCHOOLS, {"outcome": ["pv1", "api00"]}, "'api00' has the values"),
    ],
)
def test_a_design_that_cannot_be_is_refused(rows, keys, cause, work):
    assert cause in work.refusal(rows, **keys)


def test_a_method_that_the_weights_contradict_is_refused(work):
    keys = {"weight": "pw", "tau": 0.4}
    rows = REPLICATED.with_columns(
        (2 * c.pw - c(f"t{h}{k}")).alias(f"t{h}{k}b") for h in "EHM" for k in range(3)
    )
    refusal = work.refusal(rows, **keys, replicates={"columns": "t*", "method": "jk1"})
    stated = float(refusal.split("scale = ")[1].split()[0])
    assert stated == pytest.approx(17 / 18)
    wrong = work.run(rows, **keys, replicates={"columns": "t*", "scale": stated})
    right = work.run(rows, **keys, replicates={"columns": "t*", "scales": [0.5] * 18})
    ratio = (wrong.cells["std_error"] / right.cells["std_error"]).mean()
    assert f"standard errors are about {ratio:.2f} times" in wrong.warnings
    assert "contradict" not in right.warnings


@pytest.mark.parametrize("seed", range(4))
def test_replicates_give_a_cell_about_the_rank_of_its_own_shifts(seed, work):
    random = np.random.default_rng(seed)
    x = np.repeat([0, 1, 2], 600)
    pair = np.concatenate([start + np.arange(600) % n for start, n in ((0, 1), (1, 4), (5, 20))])
    shifts = 0.5 * random.choice([-1, 1], (200, 25))[:, pair] * random.choice([-1, 1], 1800)
    rows = pl.DataFrame(
        {"x": x, "y": random.integers(0, 2, 1800)} | {f"r{r}": 1 + s for r, s in enumerate(shifts)}
    )
    grams = [shifts[:, x == k] @ shifts[:, x == k].T for k in range(3)]
    exact = [np.trace(gram) ** 2 / (gram**2).sum() for gram in grams]
    replicates = {"columns": "r*", "method": "fay", "rho": 0.5}
    np.testing.assert_allclose(work.run(rows, replicates=replicates).cells["df"], exact, rtol=0.35)


def test_the_jobs_degrees_of_freedom_are_an_upper_limit(work):
    free, limited = (work.run(synthetic(), **DESIGN, **keys).cells for keys in ({}, {"df": 5}))
    assert limited["df"].equals(free["df"].clip(upper_bound=5))
    assert free["df"].max() > 5
    assert (limited["half_width"] >= free["half_width"]).all()
    assert limited["std_error"].equals(free["std_error"])


def test_a_few_heavy_rows_are_warned_of(work):
    rows = synthetic().with_columns(
        w=pl.when(pl.int_range(pl.len()) % 200 == 0).then(100).otherwise(1)
    )
    assert "A few rows dominate the weight" in work.run(rows, weight="w").warnings
    assert "dominate" not in work.run(synthetic(), weight="w").warnings


def test_a_refit_of_a_released_folder_says_what_it_lacks():
    with pytest.warns(BigmsWarning) as caught:
        load(ROOT / "tests/stored/output-v1").refit(grid={"x": [1]}).refit(tau=0.4)
    assert sum("lacks each cell's own degrees" in str(w.message) for w in caught) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fay-regions", "heavy-stratum", "rare"])
def test_both_regions_hold_their_level_in_hard_designs(name):
    trials = run_experiment(Experiment(named_design(name), ["guarded", "sharp"], replications=200))
    rates = measure_table(trials).filter(measure="any_wrong_sign")["value"]
    assert rates.max() <= 0.05 + 2 * (0.05 * 0.95 / 200) ** 0.5


def test_the_flag_beside_numbered_replicates_is_not_one(work):
    replicates = {"columns": "REPWTP*", "scale": 0.2}
    rows = synthetic(n=200).with_columns(
        REPWTP=1, **{f"REPWTP{k}": c.w.shuffle(seed=k) for k in range(1, 21)}
    )
    design = work.run(rows, weight="w", replicates=replicates).manifest["design"]
    assert set(design["replicates"]) == {f"REPWTP{k}" for k in range(1, 21)}


def test_codes_that_differ_only_in_padding_are_warned_of(work):
    rows = synthetic().with_columns(g=c.g.replace({"a": "01", "b": "1", "c": "2"}))
    assert "'01', '1'" in work.run(rows, index="x + C(g)").warnings


@pytest.mark.parametrize("keys", [{"fpc": "size"}, {"strata": "stratum"}])
def test_an_imputation_that_where_leaves_out_adds_no_units(keys, work):
    rows = synthetic(n=300).with_columns(size=2000)
    stack = pl.concat(rows.with_columns(imp=i, y=pl.col.y.shuffle(seed=i)) for i in (1, 2, 3))
    keys = keys | {"imputation": "imp", "weight": "w"}
    expected = work.run(stack.filter(pl.col.imp < 3), **keys)
    source = work.write("stack.parquet", stack)
    for scanned in (1800, 0):
        found = work.run(source, **keys, where="imp < 3")
        assert_same(found, expected, ["cells", "moments"])
        assert found.manifest["checkpoint"]["scanned_rows"] == scanned
