"""Finds the run, and the scenario in it, that a diagnostic is about."""

from pathlib import Path

from bigms.errors import InputError
from bigms.job.load import load_job
from bigms.model.fits import Fit
from bigms.model.fitted import Fitted
from bigms.model.saved import Saved
from bigms.output import manifest
from bigms.storage import store_of


def open_run(path: str) -> Saved:
    """The run in a folder, or in the output folder of a job file."""
    if not Path(path).is_file():
        return Saved.open(path)
    job = load_job(Path(path))
    folder = job.output.folder
    if store_of(folder).stat(f"{folder}/{manifest.FILE}") is None:
        raise InputError(
            f"{path} has no output in {folder}. Run it first, with: bigms run {path}. "
            "If it ran with --out, give that folder."
        )
    saved = Saved.open(folder)
    ran = saved.manifest.job
    changed = [f"[{name}]" for name, now in job if name != "output" and now != getattr(ran, name)]
    if changed:
        raise InputError(
            f"{path} differs from the job that wrote {folder}, in {', '.join(changed)}. "
            "Run it again, or give that folder to ask about the earlier run."
        )
    return saved


def fits_in(fitted: Fitted, scenario: int) -> list[Fit]:
    """One fit for each group."""
    n = len(fitted.by_scenario)
    if not 0 <= scenario < n:
        known = "only scenario 0" if n == 1 else f"scenarios 0 to {n - 1}"
        raise InputError(f"--scenario {scenario}: the run has {known}.")
    return fitted.by_scenario[scenario]
