"""The commands that work on the output folder of a run."""

from typing import Annotated

import typer

from bigms.cli.options import (
    Budget,
    CsvOptions,
    ModelFolder,
    RunFolder,
    ScenarioNumber,
    TargetPairs,
    Trust,
    TruthFile,
    show,
)
from bigms.runtime.errors import ALL_REJECTED, InputError
from bigms.runtime.progress import Observer


def report(
    folder: ModelFolder,
    out: Annotated[
        str | None, typer.Option(metavar="FILE.html", help="Write it here, not into the folder.")
    ] = None,
    min_cell_rows: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="In place of output.min_cell_rows.")
    ] = None,
    trust: Trust = False,
) -> None:
    """Draw a run's report.html again."""
    from bigms.report.page import render
    from bigms.results.manifest import REPORT
    from bigms.results.saved import Saved
    from bigms.results.scored_file import write_text
    from bigms.runtime.destination import real_path, require_outside
    from bigms.runtime.storage import require_intact_tables

    saved = Saved.open(folder, trust)
    usual = f"{saved.folder}/{REPORT}"
    path = real_path(out) if out else usual
    if not path.lower().endswith((".html", ".htm")):
        raise InputError(f"--out: name an HTML file, such as report.html, and not {out}.")
    if out and path != usual:
        require_outside(out, saved.folder)
    require_intact_tables(saved.folder, saved.manifest.files)
    page = render(saved, min_cell_rows)
    saved.require_same_run()
    write_text(page, path)
    show(f"Wrote {path}")


def score(
    folder: ModelFolder,
    source: Annotated[str, typer.Argument(help="New rows: a file, a folder or a glob.")],
    out: Annotated[str, typer.Option(metavar="FILE", help="The Parquet or CSV file to write.")],
    scenario: Annotated[
        int | None, typer.Option(metavar="N", help="Only this scenario, not all of them.")
    ] = None,
    accuracy: Annotated[
        bool, typer.Option(help="Compare the labels with the outcome, if the rows have it.")
    ] = True,
    overrides: CsvOptions = None,
    trust: Trust = False,
    budget: Budget = None,
) -> None:
    """Label new rows with the model in an output folder. The survey is not needed.

    Exit status: as for run.
    """
    from bigms.job.load import load_source
    from bigms.report.summary import summarize_scoring
    from bigms.results.saved import Saved
    from bigms.results.scored_file import check_file_destination, write_stream
    from bigms.results.scoring import Scoring

    saved, data = Saved.open(folder, trust), load_source(source, overrides or [])
    scoring = Scoring(saved, data.source, data.csv, scenario, accuracy, budget)
    check_file_destination(out, saved.folder, (p.file.path for p in scoring.table.all_parts))
    write_stream(scoring.frames(), out)
    show(summarize_scoring(scoring.fitted, scoring.accounts, out))
    for warning in (*scoring.table.warnings, *scoring.else_warnings):
        Observer().warn(warning)
    if all(fit.is_dead_end for fits in scoring.scenarios for fit in fits):
        raise typer.Exit(ALL_REJECTED)


def explain(
    folder: RunFolder, pairs: TargetPairs = None, scenario: ScenarioNumber = 0, trust: Trust = False
) -> None:
    """Show the cells behind one target's bounds, and those that would decide an open target."""
    from bigms.diagnose.explain import describe_explanation, explain_target
    from bigms.diagnose.target import find_target_and_fits, open_run, parse_pairs

    fitted, target = find_target_and_fits(open_run(folder, trust), parse_pairs(pairs or []))
    show(describe_explanation(fitted, explain_target(fitted, target, scenario)))


def power(
    folder: RunFolder,
    factors: Annotated[
        str, typer.Option(metavar="K,...", help="How many times larger the sample would be.")
    ] = "1,2,4,8,16",
    scenario: ScenarioNumber = 0,
    truth: TruthFile = None,
    draws: Annotated[
        int | None,
        typer.Option(metavar="N", help="Surveys per factor: 100, or fewer with many cells."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same figures.")] = 0,
    share: Annotated[
        float | None,
        typer.Option(metavar="S", help="Say how large a sample would label this share, as 0.8."),
    ] = None,
    trust: Trust = False,
) -> None:
    """Show how the share of abstentions would fall with a larger sample."""
    from bigms.diagnose.power import parse_factors, power_text
    from bigms.diagnose.target import open_run

    saved = open_run(folder, trust)
    show(power_text(saved, truth, parse_factors(factors), scenario, draws, seed, share))


def risk(
    folder: RunFolder,
    pairs: TargetPairs = None,
    truth: TruthFile = None,
    scenario: ScenarioNumber = 0,
    trust: Trust = False,
) -> None:
    """Bound the chance that sampling error changes a label, for all targets or for one."""
    from bigms.diagnose.fitted_truth import choose_truth
    from bigms.diagnose.risk import assess_risk, describe_risk
    from bigms.diagnose.target import find_target, open_run, parse_pairs

    saved = open_run(folder, trust)
    target = find_target(saved, parse_pairs(pairs)) if pairs else None
    found = assess_risk(saved.fitted, choose_truth(saved, truth, scenario), scenario, target)
    show(describe_risk(saved.fitted, found, target))
