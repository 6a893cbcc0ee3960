"""Settle the feature sets of a store's next version, from its own and those that are asked for."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

from whl_dask._version import __version__
from whl_dask.errors import ParameterError, StoreError
from whl_dask.features import registry
from whl_dask.features.computing import FeatureError
from whl_dask.features.contract import FeatureSet
from whl_dask.features.registry import ATTACHED, BUILT_IN, CORE
from whl_dask.features.requests import resolve, split_list
from whl_dask.jobs.ingest.clashes import refuse_clashes
from whl_dask.store.format import catalog
from whl_dask.store.format.location import Location
from whl_dask.store.format.records import RecordedInputs, SetRecord, Source
from whl_dask.store.write import recovery

#: Sets as a user gives them: decorated functions, or text in the syntax of ``--features``.
Features: TypeAlias = "str | FeatureSet | Iterable[str | FeatureSet]"


@dataclass(frozen=True)
class Choice:
    """The sets of the next version by name, in order, and what the user should know of them."""

    sets: dict[str, FeatureSet] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def inputs(self, sources: Sequence[Source], folders: Iterable[str]) -> RecordedInputs:
        """The record of these sets together with some inputs."""
        return RecordedInputs(
            parameters=self.sets[CORE].parameters if CORE in self.sets else {},
            feature_sets=[SetRecord.of(each) for each in self.sets.values() if not each.attach],
            sources=list(sources),
            folders=sorted(set(folders)),
        )


def as_list(features: "Features | None") -> list[str | FeatureSet] | None:
    """One item for each set."""
    if features is None:
        return None
    given = (
        features if isinstance(features, Iterable) and not isinstance(features, str) else [features]
    )
    items: list[str | FeatureSet] = []
    for each in given:
        if not isinstance(each, str | FeatureSet):
            name = getattr(each, "__name__", repr(each))
            raise ParameterError(f"{name} is not decorated with @whl_dask.feature_set")
        items += split_list(each) if isinstance(each, str) else [each]
    return items


def choose_sets(
    location: Location,
    features: Sequence[str | FeatureSet] | None = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    drop: Sequence[str] = (),
    has_tables: bool = False,
    resume: bool = False,
    folder: str | None = None,
) -> Choice:
    """Refuse all that can be refused of a request before any work. Writes nothing.

    Parameters
    ----------
    features
        The sets to add. None gives a new store the default ones.
    parameters
        Those of the spectra that were given apart from `features`.
    drop
        The names of sets to leave out.
    resume
        Whether a store with no version yet keeps the sets of its unfinished build.
    folder
        Where to look for users' modules besides Python's path. By default, the working directory.
    """
    exists = catalog.is_store(location)
    version = recovery.newest_version(location) if exists else None
    is_known = exists and (version or resume)
    recorded = recovery.recorded_inputs(location, if_lost=True) if is_known else None
    published = {record.name: record for record in version.feature_sets} if version else {}
    asked = {record.name: record for record in (recorded and recorded.feature_sets) or ()}
    folder = folder or _working_folder(location)
    if features is None and not (version or recorded):
        features = [name for name in registry.DEFAULT if name not in drop]

    choice = Choice()
    requested = _requested(features or (), parameters or {}, folder)
    if both := requested.keys() & set(drop):
        raise ParameterError(f"the feature set {min(both)!r} is both added and dropped")
    if ATTACHED in requested and not has_tables:
        raise ParameterError(f"the feature set {ATTACHED!r} needs a table: attach one with --table")
    if parameters and not any(each.origin == CORE for each in requested.values()):
        if CORE in published | asked:
            requested |= _requested([CORE], parameters, folder)
        else:
            choice.notes.append(
                f"The store has no feature set {CORE!r}, so {', '.join(parameters)} had no effect"
            )
    names = [*published, *asked, *requested, *([ATTACHED] if has_tables else [])]
    for name in sorted(dict.fromkeys(names), key=ATTACHED.__eq__):
        if name in drop:
            continue
        record = published.get(name) or (None if name in requested else asked.get(name))
        found = requested.get(name) or _found_again(name, asked.get(name), record, folder, choice)
        choice.sets[name] = _as_stored(found, record, location, choice) if record else found
    refuse_clashes(list(choice.sets.values()))
    return choice


def _working_folder(location: Location) -> str | None:
    """A store holds no code, so nothing is imported from within one."""
    try:
        folder = Path(os.path.realpath(os.getcwd()))
    except OSError:
        return None
    return None if folder.is_relative_to(location.root) else str(folder)


def _requested(
    items: Sequence[str | FeatureSet], parameters: Mapping[str, Any], folder: str | None
) -> dict[str, FeatureSet]:
    sets: dict[str, FeatureSet] = {}
    for item in items:
        found = resolve(item, folder) if isinstance(item, str) else item
        if found.origin == CORE:
            found = found.using(**{**parameters, **found.given})
        if found.name != found.origin and found.name.lower() in (*BUILT_IN, *registry.RESERVED):
            raise ParameterError(
                f"the name {found.name!r} is taken: add that set under a second name, "
                f"as in mine={found.source}"
            )
        first = sets.setdefault(found.name, found)
        if first.signature != found.signature or first.compute is not found.compute:
            raise ParameterError(
                f"two different feature sets are called {found.name!r}: give one a second name, "
                f"as in other={found.source}"
            )
    return sets


def _found_again(
    name: str, asked: SetRecord | None, record: SetRecord | None, folder: str | None, choice: Choice
) -> FeatureSet:
    """The code of a recorded set, or else a stand-in that keeps its stored values."""
    if record is None:
        return registry.built_in(name)
    try:
        return registry.find((asked or record).source, folder).named(name)
    except ParameterError as error:
        choice.notes.append(
            f"The feature set {name!r} cannot be found, and keeps its stored values: {error}"
        )
        kept = ("name", "own_name", "source", "origin", "revision", "description", "variables")
        return FeatureSet(
            **{
                key: getattr(record, key) for key in (*kept, "parameters", "declarations", "folder")
            },
            given={key: value for key, value in record.parameters.items() if key in record.given},
            reads=tuple(record.reads),
            compute=partial(_unavailable, str(error)),
        )


def _unavailable(cause: str, /, *arguments: Any, **parameters: Any) -> NoReturn:
    raise FeatureError(f"its code cannot be found: {cause}")


def _as_stored(
    found: FeatureSet, record: SetRecord, location: Location, choice: Choice
) -> FeatureSet:
    """A set with the parameters that the store has for it. Others are refused."""
    name, is_built_in = record.name, record.origin in BUILT_IN
    origins = (found.origin, record.origin)
    is_local = any(each.startswith("__main__:") or "<locals>" in each for each in origins)
    # A function may move between a notebook and a module, but no variable may be lost that way.
    is_moved = is_local and not is_built_in and record.variables.keys() <= found.variables.keys()
    if found.origin != record.origin and found.source != record.source and not is_moved:
        raise ParameterError(
            f"{location} has a feature set {name!r} from {record.origin}. Drop that first, or "
            f"give this one a second name, as in other={found.source}"
        )
    if found.origin != record.origin:
        choice.notes.append(
            f"The feature set {name!r} now comes from {found.origin}, not from {record.origin}, "
            "so it is computed again"
        )
    if is_built_in:
        _require_known(found, record, location)
    stored = {key: value for key, value in record.parameters.items() if key in found.parameters}
    asked_for = {key: value for key, value in stored.items() if key in record.given}
    # A user's new revision may have new defaults.
    fixed = stored if is_built_in or found.revision == record.revision else asked_for
    wanted = fixed | found.given
    if other := [key for key in fixed if wanted[key] != fixed[key]]:
        differences = "; ".join(f"{key} {fixed[key]}, not {wanted[key]}" for key in other)
        arguments = ", ".join(f"{key}={wanted[key]}" for key in other)
        raise StoreError(
            f"{location} was built with {differences}. A feature set never mixes parameters: add "
            f"it again under a second name, as in --features 'other={found.source}({arguments})'"
        )
    for key in () if is_built_in else sorted(fixed.keys() - asked_for.keys()):
        if found.parameters[key] != fixed[key]:
            choice.notes.append(
                f"The feature set {name!r} keeps {key} = {fixed[key]!r}: increment its revision "
                f"to use the new default, {found.parameters[key]!r}"
            )
    given = asked_for | {key: value for key, value in found.given.items() if key not in fixed}
    found = found.using(**wanted)
    return replace(found, parameters=found.parameters | fixed, given=given)


def _require_known(found: FeatureSet, record: SetRecord, location: Location) -> None:
    unknown = [key for key in record.parameters if key not in found.parameters]
    unknown += [name for name in record.variables if not found.variable(name)]
    if record.revision > found.revision:
        unknown.append(f"revision {record.revision}")
    if unknown:
        raise StoreError(
            f"{location} holds {', '.join(unknown)} of the feature set {record.name!r}, unknown to "
            f"whl-dask {__version__}: upgrade whl-dask"
        )
