"""Puts together what a manifest says of the survey."""

from collections import Counter
from collections.abc import Iterable

from bigms.advice.survey import about_survey
from bigms.data.parts import Part
from bigms.data.screen import CAUSES
from bigms.output import manifest
from bigms.pipeline.plan import Plan
from bigms.pipeline.survey import Survey


def start_manifest(plan: Plan, survey: Survey) -> manifest.Manifest:
    moments, data = survey.moments, plan.job.data
    design = {data.weight, *data.cluster, *data.strata, *plan.rows.replicates.values()}
    return manifest.Manifest(
        format=manifest.FORMAT,
        format_version=manifest.FORMAT_VERSION,
        created="",
        versions=manifest.package_versions(),
        job=plan.job,
        inputs=input_files(plan.survey.parts, survey.reused_rows),
        target_inputs=input_files(plan.targets.parts, Counter()),
        checkpoint=manifest.Checkpoint(
            path=survey.checkpoint,
            reused_rows=survey.reused_rows.total(),
            scanned_rows=plan.survey.n_rows - survey.reused_rows.total(),
        ),
        rows=manifest.Rows(
            read=plan.survey.n_rows,
            used=int(moments.n_rows.sum()),
            left_out={cause: survey.left_out[cause] for cause in CAUSES},
        ),
        design=manifest.SurveyDesign(
            clusters=moments.total_clusters,
            strata=moments.total_strata,
            weight_sum=moments.total_weight,
            lonely_strata=moments.lonely_strata,
            replicates=list(plan.rows.replicates.values()),
        ),
        columns=manifest.SurveyColumns(
            names=plan.vocabulary.columns,
            types=plan.vocabulary.types,
            titles={n: t for n, t in plan.titles.items() if n not in design},
            cells=list(plan.rows.cells.values()),
            value_labels=plan.value_labels,
            bin_edges={bins.name: bins.edges for bins in plan.rows.bins},
        ),
        renamed_columns=plan.renames,
        survey_warnings=[*plan.survey.warnings, *about_survey(plan, survey)],
        warnings=[],
        advice=[],
        seconds={},
        files=survey.cluster_files,
    )


def input_files(parts: Iterable[Part], reused: Counter[str]) -> list[manifest.InputFile]:
    return [
        manifest.InputFile(
            path=p.file.path,
            bytes=p.file.size,
            modified_ns=p.file.modified_ns,
            rows=p.n_rows,
            reused_rows=reused[p.file.path],
        )
        for p in parts
    ]
