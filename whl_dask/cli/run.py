"""The ``run`` command."""

from dataclasses import asdict

import click

from whl_dask.cli.build import print_report, tell_problems
from whl_dask.cli.common import (
    cluster_options,
    json_option,
    one_line,
    print_json,
    tell,
)
from whl_dask.cli.cv import print_scores, scores_document, tell_notes
from whl_dask.cli.fetch import print_fetched
from whl_dask.cli.progress import progress_bars
from whl_dask.cli.train import print_trained


@click.command(short_help="Build or refresh a store, cross-validate and train, as a file says.")
@click.argument("file", metavar="PIPELINE.toml")
@click.option("--check", is_flag=True, help="Only check the file against its inputs and store.")
@cluster_options
@json_option
def run(file: str, check: bool, workers: int | None, scheduler: str | None, as_json: bool) -> None:
    """Bring a store up to date, cross-validate it and train on it, as a pipeline file says.

    Safe to repeat: spectra and folds that the store holds are not computed again. Paths in the
    file are relative to it. --workers or --scheduler takes the place of its [cluster]. If its
    [inputs] has ids and no paths, the structures that are missing are downloaded first.
    """
    from whl_dask.jobs.cluster import connect
    from whl_dask.jobs.pipeline import check_pipeline, load_pipeline, run_pipeline

    pipeline = load_pipeline(file)
    check_pipeline(pipeline)
    if check:
        if as_json:
            print_json({"pipeline": str(pipeline.path), "store": pipeline.store})
        else:
            click.echo(one_line(f"{file} is ready to run, into {pipeline.store}."))
        return
    if workers is None and scheduler is None:
        workers, scheduler = pipeline.workers, pipeline.scheduler
    with connect(workers, scheduler) as client, progress_bars() as progress:
        report = run_pipeline(pipeline, client=client, progress=progress)

    tell_problems(report.update)
    tell_notes(*report.cv)
    for failure in filter(None, [*report.cv_failures, report.train_failure]):
        tell(f"Error: {failure}")
    if as_json:
        jobs = {"cv": list(map(scores_document, report.cv)), "cv_failures": report.cv_failures}
        fetched = {"fetch": asdict(report.fetch) if report.fetch else None}
        trained = {
            "train": report.train and asdict(report.train),
            "train_failure": report.train_failure,
        }
        print_json(
            {"pipeline": str(pipeline.path)} | asdict(report.update) | jobs | fetched | trained
        )
    else:
        if report.fetch:
            print_fetched(report.fetch)
        print_report(report.update)
        click.echo()
        for result in report.cv:
            print_scores(result, advise=False)
        if report.train:
            print_trained(report.train)
    if not report.ok:
        raise SystemExit(1)
