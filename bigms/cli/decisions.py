"""The commands that judge a rule, and take it away."""

from enum import StrEnum
from typing import Annotated

import typer

from bigms.cli.options import ModelFolder, Trust, show
from bigms.runtime.errors import InputError


class Export(StrEnum):
    sql = "sql"
    scorecard = "scorecard"


def export(
    folder: ModelFolder,
    to: Annotated[Export, typer.Option(help="What to make of the best guess.")],
    table: Annotated[
        str | None, typer.Option(metavar="NAME", help="The table that the query reads.")
    ] = None,
    schema: Annotated[str | None, typer.Option(metavar="NAME", help="That table's schema.")] = None,
    dialect: Annotated[str, typer.Option(help="duckdb, postgres or sqlite.")] = "duckdb",
    scenario: Annotated[
        int | None, typer.Option(metavar="N", help="By default, the first with a best guess.")
    ] = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A .sql file; for a scorecard, .html, .csv or .parquet."),
    ] = None,
    trust: Trust = False,
) -> None:
    """Write the rule as an SQL query, or as a scorecard of whole points."""
    from bigms.report.scorecard import Scorecards
    from bigms.results.rule_query import rule_query
    from bigms.results.saved import Saved
    from bigms.results.scored_file import check_file_destination, write_stream, write_text

    saved = Saved.open(folder, trust)
    if to == Export.sql:
        if out and not out.lower().endswith(".sql"):
            raise InputError(f"--out: name an SQL file, such as rule.sql, and not {out}.")
        query = rule_query(saved, table or "", dialect, scenario, schema)
        if not out:
            # `show` would spell out a tab in a level, which would then match nothing.
            typer.echo(query.encode(), nl=False)
            return
        write_text(query, out, saved.folder)
    else:
        cards = Scorecards.of(saved, scenario)
        if out and out.lower().endswith((".html", ".htm")):
            write_text(cards.page(), out, saved.folder)
        elif out:
            check_file_destination(out, saved.folder, (f.path for f in saved.manifest.inputs))
            write_stream(iter([cards.frame()]), out)
        show(cards.text())
    if out:
        show(f"Wrote {out}")
