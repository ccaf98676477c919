"""Evaluating against scoring, and folds against one fit."""

from pathlib import Path

from benchmarks.bent import six_covariates
from benchmarks.measure import BIGMS, Settings, report, side_by_side


def evaluate(settings: Settings) -> None:
    """10 million rows: the wide survey's 5,000 cells, and six raw covariates under flexible."""
    _on_survey(settings, "wide", settings.survey("wide", 1e7))
    _on_survey(settings, "six covariates", six_covariates(settings.data, int(1e7 * settings.scale)))


def _on_survey(settings: Settings, name: str, folder: Path) -> None:
    given = settings.data / "out", folder / "*.parquet", "--out", settings.data / "judged.parquet"
    commands = {
        f"{name}, one fit": settings.run(folder / "job.toml"),
        f"{name}, score": [*BIGMS, "score", *given],
        f"{name}, evaluate": [*BIGMS, "evaluate", *given],
        f"{name}, five folds": [*BIGMS, "evaluate", *given, "--folds", "5"],
    }
    fit, score, held_out, folds = side_by_side(commands, settings.repeats)
    report("evaluate / score", held_out.seconds / score.seconds, at_most=1.5)
    report("evaluate, GB", held_out.gigabytes, at_most=1)
    report("five folds / one fit", folds.seconds / fit.seconds, at_most=4)
