"""bigms risk."""

from bigms.commands.reporting import show
from bigms.diagnose.arguments import Folder, ScenarioNumber, Target, TruthFile


def risk(
    folder: Folder, pairs: Target = None, truth: TruthFile = None, scenario: ScenarioNumber = 0
) -> None:
    """Bound the chance that sampling error changes a label, for all targets or for one."""
    from bigms.diagnose.folder import open_run
    from bigms.diagnose.risk import assess_risk
    from bigms.diagnose.target import find_target, parse_pairs
    from bigms.diagnose.truth import load_truth
    from bigms.diagnose.wording.risk import describe_risk

    saved = open_run(folder)
    target = find_target(saved, parse_pairs(pairs)) if pairs else None
    found = assess_risk(saved.fitted, load_truth(saved, truth), scenario, target)
    show(describe_risk(saved.fitted, found, target))
