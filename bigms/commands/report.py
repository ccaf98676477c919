"""bigms report"""

from typing import Annotated

import typer

from bigms.commands.options import ModelFolder
from bigms.commands.reporting import show
from bigms.errors import InputError


def report(
    folder: ModelFolder,
    out: Annotated[
        str | None, typer.Option(metavar="FILE.html", help="Write it here, not into the folder.")
    ] = None,
) -> None:
    """Draw a run's report.html again."""
    from bigms.model.saved import Saved
    from bigms.output.destination import real_path, require_outside
    from bigms.output.manifest import REPORT
    from bigms.report.page import render
    from bigms.storage import store_of

    saved = Saved.open(folder)
    own = f"{saved.folder}/{REPORT}"
    path = real_path(out) if out else own
    if not path.lower().endswith((".html", ".htm")):
        raise InputError(f"--out: name an HTML file, such as report.html, and not {out}.")
    if out and path != own:
        require_outside(out, saved.folder)
    page = render(saved)
    saved.require_same_run()
    store_of(path).make_folder(path.rpartition("/")[0])
    store_of(path).write(path, page.encode())
    show(f"Wrote {path}")
