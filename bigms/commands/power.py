"""bigms power."""

from typing import Annotated

import typer

from bigms.commands.reporting import show
from bigms.diagnose.arguments import Folder, ScenarioNumber, TruthFile


def power(
    folder: Folder,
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
) -> None:
    """Show how the share of abstentions would fall with a larger sample."""
    from bigms.diagnose.folder import open_run
    from bigms.diagnose.power import parse_factors, project_power
    from bigms.diagnose.truth import load_truth
    from bigms.diagnose.wording.power import describe_power

    saved = open_run(folder)
    means = load_truth(saved, truth)
    found = project_power(saved, means, parse_factors(factors), scenario, draws, seed)
    show(describe_power(saved.fitted, found))
