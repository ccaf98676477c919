"""What `bigms score` prints."""

from collections.abc import Iterator, Sequence

from bigms.model.fitted import Fitted
from bigms.score.scoring import Account
from bigms.text import aligned, count

_ROWS = {
    "one": "1, above tau",
    "zero": "0, below tau",
    "one_by_rule": "open, labelled 1 by rule",
    "zero_by_rule": "open, labelled 0 by rule",
    "abstain": "left open",
    "unscorable": "unscorable",
    "rejected": "model rejected",
}


def summarize_scoring(fitted: Fitted, accounts: Sequence[Account], path: str) -> str:
    blocks = ["\n".join(_scenario(fitted, account)) for account in accounts]
    return "\n\n".join([*blocks, f"Output  {path}"])


def _scenario(fitted: Fitted, account: Account) -> Iterator[str]:
    fits = fitted.by_scenario[account.scenario]
    scenario, taus = fits[0].scenario, {f"{fit.scenario.tau:.6g}" for fit in fits}
    yield (
        f"Scenario {account.scenario}: tau = {taus.pop() if len(taus) == 1 else 'mean'}, alpha = "
        f"{scenario.alpha:g}, epsilon = {scenario.epsilon:g}, region = {scenario.region}, "
        f"design = {scenario.design}"
    )
    rows, targets = count(account.labels.total(), "row"), count(account.n_solved, "target")
    yield f"  {rows}, with {targets} solved."
    if any(fit.status == "relaxed" for fit in fits):
        yield "  The fit was relaxed, so the stated confidence level does not vouch for it."
    lines = [
        [text, f"{account.labels[key]:,}"] for key, text in _ROWS.items() if account.labels[key]
    ]
    yield from aligned(lines, indent=2, numbers=True)
    if (found := account.accuracy) and found.n_rows:
        weights = "weighted" if found.is_weighted else "unweighted"
        rows = count(found.n_rows, "scorable row" if account.labels["unscorable"] else "row")
        yield from ("", f"  Among the {rows} with an outcome, {weights}:")
        shares = {
            "left open": found.open,
            "error among the labelled": found.error,
            "share of ones under label 1": found.ones_if_one,
            "share of ones under label 0": found.ones_if_zero,
        }
        lines = [[text, f"{share:.1%}"] for text, share in shares.items() if share is not None]
        yield from aligned(lines, indent=2, numbers=True)
