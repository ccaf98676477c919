from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bigms.job.schema import Model
from bigms.montecarlo import runner
from bigms.montecarlo.catalogue import logit_design, named_design
from bigms.montecarlo.measures import mean, measure_table, standard_deviation
from bigms.montecarlo.runner import Experiment, run_experiment
from bigms.montecarlo.sampling import Clustered, FixedCells
from bigms.runtime.errors import InputError
from bigms.runtime.tasks import Threads
from tests.helpers import REGIONS
from tests.montecarlo.commands import invoke
from tests.oracles import cell_results, linprog_bounds

# So small that samples leave cells empty, get signs wrong and reject the model.
THIN = logit_design(
    "thin", 4, {"sex": [0, 6]}, 0.3, 1.5, Clustered((1, 5, 5, 0.3, 5, 5, 4, 3), 12, 10, 0.2, 3)
)
FEW_ROWS = named_design("homoskedastic")
FEW_ROWS = replace(FEW_ROWS, sampling=FixedCells(tuple(range(20, 140, 10))))


def sample_rows(design, seed, replication):
    random, sampling = design.generator(seed, replication), design.sampling
    if isinstance(sampling, Clustered):
        rows = sampling.draw_rows(design.cells, design.means, random)
        extra = {"h": rows.stratum, "c": rows.cluster, "w": rows.weight, "y": rows.outcome * 1}
        return design.cells[rows.cell].with_columns(**extra)
    ones = random.binomial(sampling.sizes, design.means)
    outcomes = [np.arange(size) < n for size, n in zip(sampling.sizes, ones, strict=True)]
    cell = np.repeat(np.arange(len(ones)), sampling.sizes)
    return design.cells[cell].with_columns(y=np.concatenate(outcomes) * 1)


@pytest.mark.parametrize("inference", ["fixed", "random"])
@pytest.mark.parametrize("design", [THIN, FEW_ROWS], ids=["clustered", "simple"])
@pytest.mark.slow
def test_a_replication_is_a_run_on_its_rows(design, inference, work):
    design = replace(design, inference=inference)
    results = run_experiment(Experiment(design, REGIONS, [0.05, 0.6], 3, seed=4))
    keys = {"weight": "w", "cluster": "c", "strata": "h"}
    keys = {} if design.sampling.survey_design.is_binomial else keys
    keys |= design.model.model_dump(exclude_defaults=True)
    for number in range(3):
        rows = sample_rows(design, 4, number)
        run = work.run(
            rows, tau=design.tau, alpha=[0.05, 0.6], region=REGIONS, design=inference, **keys
        )
        assert len(results) == run.scenarios.height
        for scenario, trials in enumerate(results):
            cells = design.cells.join(
                run.cells.filter(scenario=scenario),
                design.cells.columns,
                "left",
                maintain_order="left",
            )
            assert trials.signs[number].tolist() == cells["sign"].fill_null(0).to_list()
            ends = run.coefficients.filter(scenario=scenario).select("lower", "upper").to_numpy()
            np.testing.assert_allclose(trials.ends[number].T[1:], ends[1:], atol=1e-9)


def literal_sample(rows, region, alpha):
    """Signs, the ends for sex, and each cell's label (None to abstain); None if rejected."""
    found = cell_results(rows, ["age", "sex"], "w", "c", "h", THIN.tau, alpha, region, "random")
    scores = [found.get(cell, (0, 0, 0)) for cell in THIN.cells.rows()]
    signs = np.array([np.sign(score) * (abs(score) > width) for score, _, width in scores])
    return signs, len(found), literal_fit(signs)


def literal_fit(signs):
    regressors = np.column_stack([THIN.cells.to_numpy(), np.ones(8)])
    if (sex := linprog_bounds(regressors, signs, np.array([0, 1, 0]))) is None:
        return None
    ends = np.round([linprog_bounds(regressors, signs, cell) for cell in regressors], 7)
    return sex, [0 if upper <= 0 else 1 if lower >= 0 else None for lower, upper in ends]


@pytest.mark.parametrize(
    ("region", "n", "constant"), [("asymptotic", 30, ["rejected"]), ("sample", 20, [])]
)
@pytest.mark.slow
def test_measures_equal_a_literal_simulation(region, n, constant):
    alpha = 0.6
    truth = np.sign(THIN.means - THIN.tau)
    true_sex, true_labels = literal_fit(truth)
    samples = [literal_sample(sample_rows(THIN, 0, i).to_dicts(), region, alpha) for i in range(n)]
    fits = [fit for *_, fit in samples]

    def over_targets(score, if_rejected):
        cases = (fit and zip(fit[1], true_labels, truth > 0, strict=True) for fit in fits)
        return [np.mean([score(*c) for c in case]) if case else if_rejected for case in cases]

    def differs(label, true, draw):
        return (draw if label is None else label) != (draw if true is None else true)

    lowers = np.array([fit[0][0] for fit in fits if fit])
    expected = {
        (None, "any_wrong_sign"): [(signs == -truth).any() for signs, *_ in samples],
        (None, "signed_rightly"): [(signs == truth).mean() for signs, *_ in samples],
        (None, "rejected"): [fit is None for fit in fits],
        (None, "misclassified_abstain"): over_targets(lambda label, true, _: label != true, 1),
        (None, "misclassified_random"): over_targets(
            lambda label, true, _: (differs(label, true, 0) + differs(label, true, 1)) / 2, 1
        ),
        (None, "labelled_rightly"): over_targets(lambda label, _, side: label == side, 0),
        (None, "labelled_wrongly"): over_targets(lambda label, _, side: label == 1 - side, 0),
        ("C(sex)[T.1]", "coverage"): [
            bool(fit) and fit[0][0] <= true_sex[0] + 1e-7 and fit[0][1] >= true_sex[1] - 1e-7
            for fit in fits
        ],
        ("C(sex)[T.1]", "lower_mean"): lowers[np.isfinite(lowers)],
        ("C(sex)[T.1]", "upper_unbounded"): [bool(fit) and fit[0][1] == np.inf for fit in fits],
    }
    table = measure_table(run_experiment(Experiment(THIN, [region], [alpha], n)))
    found = {row[:2]: row[2:] for row in table["term", "measure", "value", "std_error"].rows()}
    assert min(n_seen for _, n_seen, _ in samples) < 8
    for key, values in expected.items():
        error = np.std(values, ddof=1) / np.sqrt(len(values))
        assert error > 0 or key[1] in constant, key
        assert found[key] == pytest.approx((np.mean(values), error)), key
    assert found["C(sex)[T.1]", "lower_population"][0] == pytest.approx(true_sex[0])
    spread = lowers[np.isfinite(lowers)].std(ddof=1)
    assert found["C(sex)[T.1]", "lower_sd"][0] == pytest.approx(spread)


def test_simulation_errors_match_the_spread_over_runs():
    runs = np.random.default_rng(0).exponential(size=(500, 2000))
    for estimator in (mean, standard_deviation):
        values, errors = np.array([estimator(run) for run in runs]).T
        assert errors.mean() == pytest.approx(values.std(), rel=0.1)


def test_a_region_sees_only_the_cells_of_its_sample():
    population = runner.Population.of(THIN)
    seen, moments = next(s for s in THIN.samples(0, range(30)) if len(s[0]) < 8)
    group = population.sample_group(seen, moments)
    assert group.constraints.regressors[0][:, 0].tolist() == THIN.cells["age"][seen].to_list()
    assert group.cells.height == group.moments.n_cells == len(seen)


def test_opposite_signs_at_one_index_fit_only_in_the_papers_regions(monkeypatch):
    design = logit_design("ages", 4, {"sex": [0, 0]}, 0.3, 1, THIN.sampling)
    design = replace(design, model=Model(index="age"), coefficients={"age": 1, "Intercept": -27.5})
    signs = np.tile(np.array([0, 0, -1, 1, 0, 0, 0, 0], np.int8), (2, 2, 1))
    monkeypatch.setattr(runner, "draw_signs", lambda *_: signs)
    table = measure_table(run_experiment(Experiment(design, ["finite", "guarded"], replications=2)))
    assert table.filter(measure="rejected")["value"].to_list() == [0, 1]


def test_only_the_seed_changes_the_figures(monkeypatch):
    def table(n_threads, seed=1):
        experiment = Experiment(THIN, ["asymptotic", "guarded"], replications=120, seed=seed)
        return measure_table(run_experiment(experiment, Threads(n_threads))).drop("seed")

    expected = table(1)
    assert not table(1, seed=2).equals(expected)
    monkeypatch.setattr(runner, "_TASK_SAMPLES", 7)
    monkeypatch.setattr(runner, "_TASK_PROBLEMS", 3)
    assert_frame_equal(table(4), expected, check_exact=True)


def test_the_command_prints_and_writes_every_combination(tmp_path):
    out = tmp_path / "figures.parquet"
    options = "--replications 20 --region finite --region sample --alpha 0.1 --size 1 --size 30"
    result = invoke("montecarlo", "homoskedastic", *options.split(), "--out", out)
    table = pl.read_parquet(out).filter(term="top", measure="upper_mean")
    assert table.select("n_rows", "region", "alpha").rows() == [
        (n, region, 0.1) for n in (2880, 86400) for region in ("finite", "sample")
    ]
    assert table["value"][0] > 0.7
    assert table["value"][2] == pytest.approx(0.6)
    assert f"{table['value'][0]:.3f} ({table['std_error'][0]:.3f})" in result.output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nhanse", "Did you mean 'nhanes'"),
        ("flat --region gaurded", "Did you mean 'guarded'"),
        ("flat --alpha 1", "between 0 and 1"),
        ("flat --alpha nan", "between 0 and 1"),
        ("flat --replications 1", "from 2 to 100,000"),
        ("flat --seed -1", "seed is -1"),
        ("flat --size 2000", "limit is 10,000,000"),
        ("flat --out figures.csv", "name a .parquet file"),
        ("flat --out absent/figures.parquet", "folder that exists"),
        ("flat --workers 2 --scheduler unused", "cannot be combined"),
    ],
)
def test_bad_options_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        invoke("montecarlo", *arguments.split())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"means": THIN.means[::-1]}, "differ in sign where age = 20, sex = 0"),
        ({"means": THIN.means + 1}, "a mean from 0 to 1"),
        ({"coefficients": {"age": 1}}, "true coefficients for age, Intercept"),
        ({"model": Model(index="age + C(sex)", box=[-1, 1])}, "within the model's bounds"),
        ({"model": Model(index="age", by=["sex"])}, "cannot have by"),
        ({"targets": pl.DataFrame({"age": [30], "sex": [2]})}, "no level that the cells lack"),
        ({"sampling": FixedCells((5, 5))}, "each of the 8 cells"),
        ({"sampling": replace(THIN.sampling, stratum_columns=("age",))}, "at least 4 strata"),
        ({"sampling": replace(THIN.sampling, cluster_columns=("sx",))}, "Did you mean 'sex'"),
    ],
)
def test_bad_designs_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        run_experiment(Experiment(replace(THIN, **change), replications=2))
