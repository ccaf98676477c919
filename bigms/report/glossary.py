"""Says in plain words what a run's settings mean, and which of its fits to report."""

from collections.abc import Iterator

from bigms.method.scenarios import REGIONS
from bigms.report.markup import Html, tag
from bigms.report.reading import FitView


def glossary(first: FitView) -> Html:
    """Build the section that explains the page's words."""
    entries = ([tag("dt", word), tag("dd", meaning)] for word, meaning in _entries(first))
    return tag("section", tag("h2", "What the words mean"), tag("dl", entries), id="words")


def which_to_report(first: FitView) -> str | None:
    """Advise which fit to report; None if the fits differ only in group or threshold."""
    if not (varying := [name for name in first.folder.varying if name != "tau"]):
        return None
    return (
        " Report the settings that you chose before seeing the results, and the others as checks. "
        f"If you chose none, report {first.settings(varying)}, on which this page opens. Picking "
        "the fit with the most labels voids its confidence level."
    )


def _entries(first: FitView) -> Iterator[tuple[str, str]]:
    inference = first.record.job.inference
    yield "Target", "A kind of person or unit to be labelled, given by its covariates."
    yield "Cell", "The survey's rows with the same covariates, or the same ranges of them."
    yield "Index", "A weighted sum of the covariates: positive above τ, and negative below."
    yield "Basis", "The weakest assumption that is enough to give a target its label."
    yield (
        "Sign",
        "The side of τ on which a cell clearly lies. A cell with too few rows, or too near τ, has "
        "no sign.",
    )
    yield (
        "Bounds",
        "The least and greatest index that a target can have, over all the weights that agree "
        "with the signs. If both are on one side of 0, the target gets that label.",
    )
    yield "Boundary", "Where the chance crosses τ."
    yield (
        "Smooth",
        "A straight boundary that is fitted to the rows near τ. It assumes that the chance "
        "changes gradually there.",
    )
    yield "Flexible", "A fit of the chance that bends as far as the data ask."
    yield "Withdrawn", "A label from the index that the flexible fit did not bear out."
    if any(len(REGIONS[name].bases) > 1 or REGIONS[name].band for name in inference.region):
        yield "Band", "The margin of error around the fitted boundary, for all targets at once."
        yield "Best guess", "The target's side of the fitted boundary, with no margin of error."
    yield "τ (tau)", "The threshold that the chance is compared with."
    yield (
        "α (alpha)",
        "The accepted risk that sampling error makes any label of a fit wrong. At 0.05, the "
        "confidence level is 95%. A smaller α leaves more open.",
    )
    yield (
        "ε (epsilon)",
        "How far from 0 the index is assumed to be in a cell that is clearly on one side. At 0 it "
        "assumes nothing. More than that gives more labels, which rest on the assumption.",
    )
    yield (
        "Region",
        "How sampling error is allowed for. It is short for confidence region, and has nothing "
        "to do with geography.",
    )
    for name in inference.region:
        yield f"The {name} region", REGIONS[name].description
    yield (
        "Design",
        "With random, a new survey would draw new people. With fixed, it would have the same "
        "covariates and weights, and only the outcomes would change.",
    )
