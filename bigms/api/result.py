"""The result of a run, which is also the model that labels new rows."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from bigms.api.frames import as_source, named_in, with_targets
from bigms.api.jobs import (
    PathLike,
    copy_files,
    executor_of,
    job_of,
    listed,
    scratch_for,
    stages_of,
    warn_of,
    with_keys,
)
from bigms.job.load import load_source, resolve_job
from bigms.job.schema import Data
from bigms.pipeline.conclude import Finished
from bigms.pipeline.refit import refit_job
from bigms.report.export import TableName, export_table
from bigms.report.page import figure, notebook_html
from bigms.report.summary import summarize
from bigms.results import manifest, tables
from bigms.results.saved import Saved
from bigms.results.scored_file import write_text
from bigms.results.scoring import Scoring, as_text
from bigms.runtime.destination import MANIFEST, real_path
from bigms.runtime.errors import InputError
from bigms.runtime.publish import publishing
from bigms.runtime.scratch import Scratch
from bigms.runtime.storage import require_intact_tables, store_of
from bigms.runtime.text import printable, suggest

if TYPE_CHECKING:
    from distributed import Client
    from plotly.graph_objects import Figure

# A folder up to this size is copied, so that a later run into it leaves this result whole.
_MOST_COPIED = 256 << 20


class Result:
    """A finished run: its tables, and the model that labels new rows.

    `fit`, `run`, `load` and `Result.refit` make one. Tables are read when first used, and
    docs/output-tables.md describes their columns.

    Attributes
    ----------
    folder : str or None
        Where the output is kept; None if only in a temporary folder. See `save`.

    Examples
    --------
    >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top")  # synthetic
    >>> result.scenarios.select("status", "n_one", "n_zero", "n_abstain").row(0)
    ('ok', 4, 4, 4)
    """

    def __init__(self, saved: Saved, scratches: Sequence[Scratch] = (), survey: Any = None) -> None:
        # The frame that it was fitted to, which `areas` reads again.
        self._scratches, self._survey = list(scratches), survey
        is_temporary = any(saved.folder.startswith(f"{scratch.path}/") for scratch in scratches)
        self.folder: str | None = None if is_temporary else saved.folder
        self._saved = saved if is_temporary else self._private_copy(saved)

    @cached_property
    def scenarios(self) -> pl.DataFrame:
        """The status, label counts and population shares of each fit."""
        return self._saved.table(tables.SCENARIOS)

    @cached_property
    def cells(self) -> pl.DataFrame:
        """Each cell's mean, score, standard error and sign."""
        return self._saved.table(tables.CELLS)

    @cached_property
    def coefficients(self) -> pl.DataFrame:
        """The bounds of each term and contrast."""
        return self._saved.table(tables.COEFFICIENTS)

    @cached_property
    def targets(self) -> pl.DataFrame:
        """Each target's bounds, label and reason."""
        return self._saved.table(tables.TARGETS)

    @cached_property
    def logit(self) -> pl.DataFrame | None:
        """The logit's coefficients, if the job set `logit`."""
        return self._if_written(tables.LOGIT)

    @cached_property
    def boundaries(self) -> pl.DataFrame | None:
        """The coefficients and covariances behind the bands, if a region has one."""
        return self._if_written(tables.BOUNDARIES)

    @cached_property
    def effects(self) -> pl.DataFrame | None:
        """The population's mean chance along each variable, under the flexible region."""
        return self._if_written(tables.EFFECTS)

    @cached_property
    def clusters(self) -> pl.DataFrame | None:
        """The sums of each cell and cluster, if the job set `cluster_scores`."""
        return self._if_written(tables.CLUSTERS)

    @property
    def manifest(self) -> dict[str, Any]:
        """The run's record: its job, inputs, account of rows and timings."""
        return self._saved.manifest.model_dump()

    @property
    def warnings(self) -> list[str]:
        """What a careful reader of the results should know."""
        return list(map(printable, self._saved.manifest.warnings))

    def predict(
        self, data: Any, scenario: int | None = None, *, budget: float | None = None
    ) -> pl.DataFrame:
        """Label new rows.

        Parameters
        ----------
        data : frame, path or list of paths
            Rows with the variables of the index, or the columns that those are derived from.
        scenario : int, optional
            The number of one scenario. Without it, the rows are labelled in each in turn.
        budget : float, optional
            Adds `is_selected`, for this share of the rows' weight, from the highest chance down.

        Returns
        -------
        polars.DataFrame
            The rows, with the columns of `targets`.

        Examples
        --------
        >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top")
        >>> result.predict({"gpa": [3.0, 3.9], "top": [0, 1]})["label"].to_list()
        [0, 1]
        """
        job = self._saved.manifest.job
        with Scratch() as scratch:
            source = as_source(data, scratch, "targets")
            paths = source if isinstance(source, list) else [source]
            scoring = Scoring(self._saved, paths, job.targets.csv, scenario, budget=budget)
            labelled = as_text(pl.concat(scoring.frames()))
            warn_of(scoring.else_warnings)
            return labelled

    def evaluate(
        self,
        rows: Any,
        folds: int | None = None,
        by: str | Sequence[str] | None = None,
        budget: float | None = None,
        *,
        page: PathLike | None = None,
        client: "Client | None" = None,
        **data_keys: Any,
    ) -> pl.DataFrame:
        """Give the rules' error rates, with the design's errors. See docs/targeting.md.

        Parameters
        ----------
        rows : frame, path or list of paths
            Rows with the outcome, which are read with the job's own [data].
        folds : int, optional
            Fits the job anew without each fold of whole clusters, and judges it on that fold.
            Without it, the saved model is judged.
        by : str or list of str, optional
            Columns whose every combination is judged apart.
        budget : float, optional
            Also judges selecting this share of the population, from the highest chance down.
        page : path, optional
            Also writes an HTML page of charts there.
        client : distributed.Client, optional
            Runs the work on this Dask cluster, which must reach the page's or the model's folder.
        **data_keys
            Keys of [data] to change, such as `where`. None takes one away.

        Examples
        --------
        >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top")
        >>> result.evaluate("jobs/data/resumes.csv", folds=3)["rule"].unique().sort().to_list()
        ['label', 'logit']
        """
        from bigms.pipeline.evaluate import Request, evaluate

        tree = self._saved.manifest.job.model_dump(include={"data", "model"}, exclude_none=True)
        for key in data_keys.keys() - Data.model_fields.keys():
            raise InputError(f"{key!r} is no key of [data].", suggest(key, Data.model_fields))
        tree, names = with_keys(tree, data_keys), listed(by)
        with scratch_for(page or self.folder, client) as scratch:
            needs = named_in(tree | {"by": names})
            tree["data"]["source"] = as_source(rows, scratch, "data", needs, client)
            request = Request(resolve_job(tree).data, folds, names, budget)
            found = evaluate(self._saved, request, stages_of(client), f"{scratch}/sums")
        if page is not None:
            write_text(found.page(), os.fspath(page), self.folder)
        warn_of(found.warnings)
        return found.frame()

    def areas(
        self,
        rows: Any,
        by: str | Sequence[str],
        weight: str | None = None,
        *,
        scenario: int = 0,
        survey: Any = None,
        out: PathLike | Sequence[PathLike] | None = None,
        client: "Client | None" = None,
    ) -> pl.DataFrame:
        """Model each area's rate from a census, sampled or not. See docs/rates.md.

        Parameters
        ----------
        rows : frame, path or list of paths
            The census, with the variables of the index.
        by : str or list of str
            The columns that tell areas apart, in both the census and the survey.
        weight : str, optional
            The column with the number of people that each row stands for.
        scenario : int
            The scenario that gives α, τ and the labels.
        survey : frame or path, optional
            The survey, if it has moved, or if a saved model was fitted to a frame.
        out, client
            As for `bigms.rates`.

        Examples
        --------
        >>> schools = "jobs/data/api_schools.csv"
        >>> keys = {"where": "stype = 'H'", "region": "flexible"}
        >>> result = bigms.fit(schools, "api00 >= 700 ~ meals + ell", **keys)
        >>> result.areas(schools, by="dnum")["n_rows"].sum()
        755
        """
        from bigms.pipeline.areas import AreaRequest, find_areas

        job, names, paths = self._saved.manifest.job, listed(by), listed(out)
        survey = self._survey if survey is None else survey
        near = paths[0] if paths and client else None
        needs = named_in(job.model_dump() | {"by": [*names, weight]})

        def files(data: Any, role: str) -> list[str]:
            return load_source(as_source(data, scratch, role, needs, client)).source

        with Scratch(near) as scratch:
            moved = None if survey is None else files(survey, "data")
            census = files(rows, "targets")
            asked = AreaRequest(census, job.targets.csv, names, weight, scenario, moved, paths)
            table = find_areas(self._saved, asked, stages_of(client), near)
        table.write(paths)
        warn_of(table.warnings)
        return table.frame

    def refit(
        self,
        *,
        targets: Any = None,
        out: PathLike | None = None,
        client: "Client | None" = None,
        **keys: Any,
    ) -> "Result":
        """Fit again with other settings, without reading any row of the survey.

        Parameters
        ----------
        targets, out, client
            As for `bigms.fit`.
        **keys
            The job keys to change: those of [inference], [decision] and [targets], bounds, or
            `on_conflict`. One that needs the rows raises an `InputError` that says so.

        Examples
        --------
        >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top")
        >>> result.refit(region="sharp").scenarios["n_abstain"].item()
        3
        """
        tree = self._saved.manifest.job.model_dump(exclude_none=True)
        tree["output"] = {k: tree["output"][k] for k in ("breakdown_epsilon", "min_cell_rows")}
        scratch = scratch_for(out, client)
        job = job_of(with_targets(with_keys(tree, keys), targets, scratch, client), out, scratch)
        finished = refit_job(self._saved, job, executor_of(client))
        # An earlier folder may hold the targets.
        return result_of(finished, [*self._scratches, scratch], self._survey)

    def summary(self) -> str:
        """Return the text that `bigms run` prints."""
        place = self.folder or "temporary; Result.save keeps it"
        return _Text(summarize(self._saved.manifest, self.scenarios, self.coefficients, place))

    def explain(
        self, target: Mapping[str, Any] | None = None, /, *, scenario: int = 0, **values: Any
    ) -> str:
        """Say what one target's label rests on, as `bigms explain` does.

        Parameters
        ----------
        target : mapping, optional
            Values whose names cannot be keywords, such as "scenario" or "age group".
        scenario : int
            The number of the scenario.
        **values
            The target's variables, or the columns that those are derived from.

        Examples
        --------
        >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top")
        >>> "Label: 1, above tau." in result.explain(gpa=3.9, top=1)
        True
        """
        from bigms.diagnose.explain import describe_explanation, explain_target
        from bigms.diagnose.target import find_target_and_fits, texts_of

        fitted, found = find_target_and_fits(self._saved, texts_of({**(target or {}), **values}))
        return _Text(describe_explanation(fitted, explain_target(fitted, found, scenario)))

    def power(
        self,
        factors: float | Sequence[float] = (1, 2, 4, 8, 16),
        *,
        scenario: int = 0,
        truth: PathLike | None = None,
        draws: int | None = None,
        seed: int = 0,
        share: float | None = None,
    ) -> str:
        """Show how the open share would fall with a larger sample, as `bigms power` does.

        Parameters
        ----------
        factors : number or list of numbers
            How many times larger the sample would be.
        scenario : int
            Its number. `truth`, `draws` and `seed` are for regions with no band.
        truth : "logit", "smooth" or path, optional
            A fitted model, or a table of cell means, to take as true. By default, the estimates.
        draws : int, optional
            Simulated surveys for each factor: 100, or fewer with many cells.
        seed : int
            The same seed gives the same figures.
        share : float, optional
            Also say how many rows and clusters would label this share of the population.

        Examples
        --------
        >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top")
        >>> "fitted logit model" in result.power([1, 4], truth="logit", draws=5)
        True
        """
        from bigms.diagnose.power import power_text

        multiples = [factors] if isinstance(factors, int | float) else list(factors)
        name = None if truth is None else os.fspath(truth)
        return _Text(power_text(self._saved, name, multiples, scenario, draws, seed, share))

    def plot(
        self,
        kind: Literal[
            "labels", "cells", "coefficients", "scenarios", "boundary", "effects"
        ] = "labels",
        fit: int = 0,
    ) -> "Figure":
        """Draw one of the report's charts as a Plotly figure.

        Parameters
        ----------
        kind : {"labels", "cells", "coefficients", "scenarios", "boundary", "effects"}
            The chart. The boundary needs a region with a band, and the effects need `flexible`.
        fit : int
            A row of `scenarios`.

        Examples
        --------
        >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top")
        >>> [trace.name for trace in result.plot().data]
        ['▲ Above 50%', '? Left open', '▼ Below 50%']
        """
        from plotly.graph_objects import Figure

        return Figure(figure(self._saved, kind, fit))

    def to_markdown(
        self,
        scenario: int | None = None,
        digits: int = 3,
        *,
        table: TableName = "coefficients",
        note: bool | None = None,
    ) -> str:
        """Write a table for a paper, in Markdown.

        Parameters
        ----------
        scenario : int, optional
            Only the fits of this scenario.
        digits : int
            Significant digits of the bounds. Shares have one decimal.
        table : {"coefficients", "targets", "cells", "scenarios"}
            The first has a column for each fit and for the logit. The others take 2,000 rows.
        note : bool, optional
            Whether a note gives the rows, clusters, τ, α, region and design. By default, all
            tables but the coefficients have one.

        Examples
        --------
        >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top")
        >>> result.to_markdown().splitlines()[-1]
        '| top | [−0.2, 1] |'
        >>> result.to_markdown(table="cells").splitlines()[0]
        '| gpa | top | Finding | Share | Standard error | Interval from | Interval to | Rows |'
        """
        return export_table(self._saved, "markdown", table, scenario, digits, note)

    def to_latex(
        self,
        scenario: int | None = None,
        digits: int = 3,
        *,
        table: TableName = "coefficients",
        note: bool | None = None,
    ) -> str:
        """Write a table for a paper, in LaTeX.

        It is a tabular. Past 40 targets, cells or fits it is a longtable, which needs that package.

        Parameters
        ----------
        scenario, digits, table, note
            As for `to_markdown`.

        Examples
        --------
        >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top")
        >>> result.to_latex(table="targets").count("Above")
        4
        """
        return export_table(self._saved, "latex", table, scenario, digits, note)

    def to_sql(
        self,
        table: str,
        dialect: Literal["duckdb", "postgres", "sqlite"] = "duckdb",
        *,
        scenario: int | None = None,
        schema: str | None = None,
    ) -> str:
        """Write a query that adds `index_estimate` and `best_guess` to the rows of a table.

        Parameters
        ----------
        table : str
            Its name, as it stands. It needs the survey's columns behind the index.
        dialect : {"duckdb", "postgres", "sqlite"}
            The database that will run it.
        scenario : int, optional
            By default, the first whose region has a best guess.
        schema : str, optional
            The schema that holds the table.

        Examples
        --------
        >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top", region="logit")
        >>> result.to_sql("applicants").splitlines()[0]
        '-- The best guess of scenario 0: region logit, tau 0.5.'
        """
        from bigms.results.rule_query import rule_query

        return rule_query(self._saved, table, dialect, scenario, schema)

    def to_scorecard(
        self, *, scenario: int | None = None, page: PathLike | None = None
    ) -> pl.DataFrame:
        """Give whole points for each level or range, a cut-off, and how often that is the rule.

        Parameters
        ----------
        scenario : int, optional
            By default, the first whose region has a best guess.
        page : path, optional
            Also writes the card there, as an HTML page to print.

        Examples
        --------
        >>> result = bigms.fit("jobs/data/resumes.csv", "callback ~ gpa + top", region="logit")
        >>> result.to_scorecard().columns
        ['variable', 'value', 'lower', 'upper', 'points', 'cutoff', 'agreement']
        """
        from bigms.report.scorecard import Scorecards

        cards = Scorecards.of(self._saved, scenario)
        if page is not None:
            write_text(cards.page(), os.fspath(page), self.folder)
        return cards.frame()

    def save(self, path: PathLike) -> None:
        """Publish the output folder, report included, for `load` and `bigms score`.

        Parameters
        ----------
        path : path or s3:// URL
            A new folder, or one that holds an earlier run, which is replaced.
        """
        with publishing(os.fspath(path)) as staging:
            copy_files(self._files(self._saved), self._saved.folder, staging)
            self._saved.require_same_run()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return notebook_html(self._saved)

    def _if_written(self, layout: tables.Layout) -> pl.DataFrame | None:
        return self._saved.table(layout) if self._saved.files_of(layout) else None

    def _private_copy(self, saved: Saved) -> Saved:
        names, size = self._files(saved), 0
        for name in names:
            found = store_of(saved.folder).stat(f"{saved.folder}/{name}")
            if found is None or (size := size + found.size) > _MOST_COPIED:
                return saved
        self._scratches.append(scratch := Scratch())
        copy_files(names, saved.folder, scratch.path)
        saved.require_same_run()
        require_intact_tables(scratch.path, names, saved.folder)
        return Saved(scratch.path, saved.manifest, trust=saved.trust)

    @staticmethod
    def _files(saved: Saved) -> list[str]:
        has_report = store_of(saved.folder).stat(f"{saved.folder}/{manifest.REPORT}")
        return [*(n for n in saved.manifest.files if has_report or n != manifest.REPORT), MANIFEST]


class _Text(str):
    """Shows as itself in a notebook, with control characters spelled out as in a terminal."""

    def __new__(cls, text: str) -> "_Text":
        return super().__new__(cls, printable(text))

    def __repr__(self) -> str:
        return str(self)


def result_of(finished: Finished, scratches: Sequence[Scratch], survey: Any = None) -> Result:
    """Open a run that has just finished, and issue its warnings at the caller's caller."""
    warn_of(finished.manifest.warnings, depth=2)
    return Result(
        Saved(real_path(finished.folder), finished.manifest, trust=True), scratches, survey
    )
