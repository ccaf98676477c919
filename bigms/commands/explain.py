"""bigms explain."""

from bigms.commands.reporting import show
from bigms.diagnose.arguments import Folder, ScenarioNumber, Target


def explain(folder: Folder, pairs: Target = None, scenario: ScenarioNumber = 0) -> None:
    """Show the cells behind one target's bounds, and those that would decide an open target."""
    from bigms.diagnose.explain import explain_target
    from bigms.diagnose.folder import open_run
    from bigms.diagnose.target import find_target, parse_pairs
    from bigms.diagnose.wording.explain import describe_explanation

    saved = open_run(folder)
    found = explain_target(saved.fitted, find_target(saved, parse_pairs(pairs or [])), scenario)
    show(describe_explanation(saved.fitted, found))
