"""Run a pipeline: fetch what it lists, bring its store up to date, cross-validate it, and train."""

import os
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path

from distributed import Client

from whl_dask.errors import InputError, ParameterError
from whl_dask.features.extras.definition import EXTRAS
from whl_dask.features.registry import ATTACHED, CORE
from whl_dask.files.inputs import find_inputs
from whl_dask.files.text import naming
from whl_dask.jobs.cluster import Progress
from whl_dask.jobs.cross_validate import Result, cross_validate, plan_folds
from whl_dask.jobs.fetch.folder import FetchReport
from whl_dask.jobs.ingest.build import build
from whl_dask.jobs.ingest.choosing import Choice, as_list, choose_sets
from whl_dask.jobs.ingest.refresh import refresh, set_names
from whl_dask.jobs.ingest.report import BuildReport
from whl_dask.jobs.ingest.sources import (
    UNNAMED_TABLE,
    checked_tables,
    detached,
    find_recorded,
    require_folders,
    required_folders,
)
from whl_dask.jobs.pipeline_fetch import (
    check_fetch,
    fetch_listed,
    ids_in_folder,
    unfetched,
    with_fetched,
)
from whl_dask.jobs.pipeline_file import Pipeline, key_name, load_pipeline
from whl_dask.jobs.train import TrainReport, model_target, train
from whl_dask.learn.clusters import read_clusters
from whl_dask.learn.network.inputs import SETS
from whl_dask.learn.network.recipe import require_torch
from whl_dask.learn.settings import FEATURE_SETS, REGRESSORS
from whl_dask.learn.unions import feature_groups
from whl_dask.store.format import catalog
from whl_dask.store.format.location import Location
from whl_dask.store.format.records import RecordedInputs, Source, path_to_text
from whl_dask.store.write import recovery
from whl_dask.store.write.writer import Writer, open_writer

__all__ = ["PipelineReport", "load_pipeline", "run_pipeline"]


@dataclass(frozen=True)
class PipelineReport:
    """What a run did.

    Attributes
    ----------
    update
        The report of the build or refresh.
    cv
        The cross-validations that finished, in the file's order.
    cv_failures
        One line for each that the store could not meet.
    fetch
        What was downloaded, or None if the pipeline has `paths`. Its failures and notes are also
        in `update`.
    train, train_failure
        The model that was written, or one line on why none was. Both are None without ``[train]``.
    """

    update: BuildReport
    cv: list[Result]
    cv_failures: list[str]
    fetch: FetchReport | None = None
    train: TrainReport | None = None
    train_failure: str | None = None

    @property
    def ok(self) -> bool:
        """Whether every protein, every cross-validation and any training finished."""
        return not (self.update.failed or self.cv_failures or self.train_failure)


def check_pipeline(pipeline: Pipeline) -> RecordedInputs:
    """Refuse what can be refused before any cluster starts, and say what the store is to follow."""
    return _checked(pipeline)[1]


def _checked(pipeline: Pipeline) -> tuple[Choice, RecordedInputs]:
    location = Location.of(pipeline.store)
    before = recovery.recorded_inputs(location, if_lost=True) if _has_version(location) else None
    paths = [path_to_text(path) for path in pipeline.paths]
    # A folder that is not mounted just now stays required.
    still_used = {
        folder
        for folder in (before.folders if before else [])
        if any(Path(path).is_relative_to(folder) for path in paths)
    }
    with naming(pipeline.path):
        tables = checked_tables(pipeline.tables) or None
        try:
            choice = choose_sets(
                location,
                as_list(pipeline.features),
                pipeline.parameters,
                drop=pipeline.drop_features,
                has_tables=bool(tables),
                folder=str(pipeline.path.parent),
            )
        except ParameterError as error:
            raise InputError(f"features: {error}") from None
        if tables and ATTACHED in pipeline.drop_features:
            raise InputError(f"drop_features has {ATTACHED}, and inputs.tables attaches some")
    source = Source(
        paths=paths,
        ids=pipeline.ids,
        chains=pipeline.chains,
        b_column=pipeline.b_column,
        tables=tables,
    )
    folders = set(paths) if pipeline.fetch_into else required_folders(paths) | still_used
    inputs = choice.inputs([source], folders)
    spectra = (each for each in choice.sets.values() if each.origin == CORE)
    modes = max((int(each.parameters["modes"] or 0) for each in spectra), default=0)
    with naming(pipeline.path):
        for number, job in zip(pipeline.cv_sections, pipeline.cv, strict=True):
            if job.model in REGRESSORS:
                _check_names(key_name(["cv", number, "features"]), job.features, choice)
            if job.clusters:
                read_clusters(job.clusters, ())
            if job.modes is not None and job.modes > modes:
                raise InputError(
                    f"{key_name(['cv', number, 'modes'])} is {job.modes}, "
                    f"but the store has {modes} modes"
                )
        _check_training(pipeline, location, choice)
        if pipeline.fetch_into:
            check_fetch(pipeline)
        else:
            require_folders(inputs)
            _check_new_entries(pipeline, before.sources if before else [])
    return choice, inputs


def _check_training(pipeline: Pipeline, location: Location, choice: Choice) -> None:
    keys = pipeline.train or {}
    if "network" in (keys.get("model"), *(job.model for job in pipeline.cv)):
        require_torch()
    read = SETS if keys.get("model") == "network" else [EXTRAS] if keys else []
    if lacking := [each.name for each in read if each.name not in choice.sets]:
        raise InputError(f"train: the model reads {' and '.join(lacking)}, which features lacks")
    if "clusters" in keys:
        read_clusters(keys["clusters"], ())
    try:
        if keys:
            model_target(keys["out"], location, pipeline.path, keys.get("clusters", ""))
    except ParameterError as error:
        raise InputError(f"train.out: {error}") from None


def _check_names(key: str, features: str, choice: Choice) -> None:
    """Refuse a misspelt set. One that the store only lacks fails that cross-validation alone."""
    known = list(dict.fromkeys([*choice.sets, *(g for gs in FEATURE_SETS.values() for g in gs)]))
    for group in feature_groups(features):
        if group not in known:
            near = get_close_matches(group.lower(), [*known, *FEATURE_SETS], n=1)
            advice = f"did you mean {near[0]}?" if near else f"there are {', '.join(known)}"
            raise InputError(f"{key}: there is no feature set {group!r}; {advice}")


def _check_new_entries(pipeline: Pipeline, recorded: list[Source]) -> None:
    """A new path or id that names no file is a mistake. For one on record, the file is gone."""
    known = {entry for source in recorded for entry in (*source.paths, *(source.ids or ()))}
    for problem in find_inputs(pipeline.paths, pipeline.ids).problems:
        entry = path_to_text(problem.source) if problem.source else problem.protein_id
        if entry not in known and not os.path.isfile(problem.source):
            raise InputError(f"inputs.{'paths' if problem.source else 'ids'}: {problem.message}")


def run_pipeline(
    pipeline: Pipeline, *, client: Client, progress: Progress | None = None
) -> PipelineReport:
    """Do whatever of a pipeline its store lacks. A repeat with no change computes nothing.

    A protein that fails stops no other, and neither does a cross-validation that the store is
    too small for. Both are in the report.

    Parameters
    ----------
    pipeline
        From `load_pipeline`.
    client
        The cluster that does the work. The file's ``[cluster]`` plays no part here.
    progress
        Called with the name of a stage, the amount of it that is done, and its total.
    """
    choice, inputs = _checked(pipeline)
    if pipeline.fetch_into:
        location = Location.of(pipeline.store)
        stored = Writer(location).proteins if _has_version(location) else []
        fetched = fetch_listed(pipeline, stored, progress)
        spared = unfetched(fetched, stored) if pipeline.prune else []
        ids = ids_in_folder(pipeline, fetched)
        local = replace(pipeline, ids=ids, prune=pipeline.prune and not spared)
        sources = [source.model_copy(update={"ids": ids}) for source in inputs.sources]
        inputs = inputs.model_copy(update={"sources": sources})
        update = with_fetched(_update(local, choice, inputs, client, progress), fetched, spared)
    else:
        fetched, update = None, _update(pipeline, choice, inputs, client, progress)
    results, failures = [], []
    for number, settings in zip(pipeline.cv_sections, pipeline.cv, strict=True):
        if not update.version:
            break
        name = key_name(["cv", number])
        if pipeline.cv_sections.count(number) > 1:
            modes = "all" if settings.modes is None else settings.modes
            name += f", seed {settings.seed}, {modes} modes"
        try:
            plan = plan_folds(pipeline.store, settings, version=update.version)
        except (InputError, ParameterError) as error:
            failures.append(f"{pipeline.path}: {name}: {error}")
        else:
            results.append(cross_validate(plan, client=client, progress=_of_job(name, progress)))
    report = PipelineReport(update, results, failures, fetched)
    if pipeline.train is None or not update.version:
        return report
    cluster = client if pipeline.train.get("model") == "network" else None
    try:
        keys = pipeline.train
        trained = train(
            pipeline.store, version=update.version, client=cluster, progress=progress, **keys
        )
        return replace(report, train=trained)
    except (InputError, ParameterError) as error:
        return replace(report, train_failure=f"{pipeline.path}: train: {error}")


def _update(
    pipeline: Pipeline,
    choice: Choice,
    inputs: RecordedInputs,
    client: Client,
    progress: Progress | None,
) -> BuildReport:
    """Build a new store. Refresh any other, with the file's inputs in place of those on record."""
    location = Location.of(pipeline.store)
    lost: list[str] = []
    if not _has_version(location):
        report = build(
            pipeline.paths,
            location,
            features=list(choice.sets.values()),
            client=client,
            ids=pipeline.ids,
            chains=pipeline.chains,
            b_column=pipeline.b_column,
            tables=pipeline.tables,
            progress=progress,
        )
    else:
        before = recovery.recorded_inputs(location, if_lost=True)
        if before and before.sources != inputs.sources and ATTACHED not in pipeline.drop_features:
            had, has = (find_recorded(each.sources).claims for each in (before, inputs))
            lost = detached(had, has, Writer(location).proteins)
        if not inputs.ask_the_same(before):
            with open_writer(location) as writer:
                writer.record(inputs)
        report = refresh(
            location,
            drop_features=[name for name in set_names(location) if name in pipeline.drop_features],
            client=client,
            prune=pipeline.prune,
            quick=pipeline.quick,
            progress=progress,
        )
    # The refresh sees only the new inputs, so it cannot name the tables that were detached.
    others = [note for note in report.notes if not (lost and note.startswith(UNNAMED_TABLE))]
    return replace(report, notes=list(dict.fromkeys([*choice.notes, *lost, *others])))


def _has_version(location: Location) -> bool:
    return catalog.is_store(location) and bool(catalog.version_numbers(location))


def _of_job(name: str, progress: Progress | None) -> Progress | None:
    """Give each cross-validation a stage of its own."""
    if progress is None:
        return None
    return lambda stage, done, total: progress(f"{stage} of {name}", done, total)
