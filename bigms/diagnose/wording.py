"""Phrases that the diagnostics share."""

from collections.abc import Iterable

from bigms.diagnose.truth import Truth
from bigms.method.fits import Fitted
from bigms.report.summary import wrapped
from bigms.runtime.text import count, describe_cell


def notes(title: str, texts: Iterable[str]) -> list[str]:
    """Lay out texts, if there are any, as a list under a title."""
    lines = [line for text in texts for line in wrapped(text, "- ", "  ")]
    return ["", title, *lines] if lines else []


def cell_text(fitted: Fitted, group: int, cell: int) -> str:
    """Describe a cell, without the columns of model.by."""
    values = fitted.groups[group].cells.row(cell, named=True)
    shown = {name: value for name, value in values.items() if name not in fitted.job.model.by}
    return describe_cell(shown, fitted.labels)


def side_text(sign: int) -> str:
    """Put a sign into words."""
    return "above tau" if sign > 0 else "below tau"


def truth_text(truth: Truth) -> str:
    """Say where the true cell means came from, and what the figures then assume."""
    if truth.n_kept is not None:
        kept = f" It has none for {count(truth.n_kept, 'cell')}, where the estimate stands in."
        return (
            f"The true cell means are those of the fitted {truth.source} model, so these figures "
            f"assume that the index is right.{kept * (truth.n_kept > 0)}"
        )
    if truth.source:
        return f"The true cell means are hypothesised, from {truth.source}."
    return (
        "The estimates are plugged in as the true cell means, noise and all, so these figures are "
        "estimates and no guarantee. Give --truth logit or smooth for a fitted model, or --truth "
        "FILE to state a hypothesis."
    )


def sample_size(fitted: Fitted, factor: float) -> str:
    """Describe a sample that is `factor` times as large as the run's."""
    moments, clusters = fitted.moments, fitted.groups[0].design.clusters
    sizes = [moments.n_rows.sum(), moments.used_clusters or moments.total_clusters]
    n_rows, n_clusters = (round(float(f"{factor * size:.2g}")) for size in sizes)
    where = f" in {count(n_clusters, 'cluster')}" if clusters else ""
    return f"{count(n_rows, 'row')}{where}, {factor:.3g} times this sample"
