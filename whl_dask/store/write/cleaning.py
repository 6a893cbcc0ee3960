"""Remove old versions, and the files that no remaining version needs."""

import re
from collections.abc import Collection, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from whl_dask.errors import ParameterError, StoreError
from whl_dask.files.output import is_unfinished
from whl_dask.store.format import catalog, parts
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.format.records import Version
from whl_dask.store.query.roster import read_contents
from whl_dask.store.write import attempts, recovery
from whl_dask.store.write.nesting import inner_stores
from whl_dask.store.write.pointer import lost_record
from whl_dask.store.write.writer import Writer, open_writer

#: Exactly the names that a writer gives, so that a user's ``results/2030-01.csv`` is not one.
_OF_A_VERSION = re.compile(
    r"(?:versions|results)/([0-9]{6,}-[0-9a-f]{8})"
    r"(?:(?=/)|(?:\.sha256|\.proteins\.json\.gz|\.ticket)$)"
)


@dataclass(frozen=True, kw_only=True)
class GcReport:
    """What `gc` removed, or in a dry run would remove.

    Attributes
    ----------
    removed, kept
        Numbers of versions.
    kept_for_results
        Those among `kept` that stay only because they have cross-validation results.
    files, bytes
        How much was deleted: those versions, unused parts and what interrupted runs left. A file
        that a kept version shares frees no bytes.
    """

    store: str
    dry_run: bool
    removed: list[int]
    kept: list[int]
    kept_for_results: list[int]
    files: int
    bytes: int


def gc(
    store: StoreLike,
    *,
    keep: int = 1,
    older_than: timedelta | None = None,
    drop_results: bool = False,
    dry_run: bool = False,
) -> GcReport:
    """Remove old versions, unused parts and what interrupted runs left. Needs no cluster.

    The parts that an interrupted build will reuse are spared. A dataset that was opened on a
    removed version raises an error when it next reads.

    Parameters
    ----------
    store
        A folder or an fsspec URL.
    keep
        How many of the newest versions stay in any case.
    older_than
        Also keep every version that was still the newest this long ago, or later.
    drop_results
        Remove old versions that have cross-validation results too, and those results.
    dry_run
        Report what would be removed, and delete nothing.

    Raises
    ------
    StoreError
        If there is no store, it has a writer, or the record of a version is lost or damaged.
    """
    if keep < 1:
        raise ParameterError(f"keep must be 1 or more, not {keep}")
    location = Location.of(store)
    catalog.require_store(location)
    # That version, and all the parts that only it uses, would pass for debris.
    damaged = (each.fault for each in recovery.bad_records(location) if each.name != catalog.INPUTS)
    for fault in (*lost_record(location), *damaged):
        raise StoreError(f"{fault}, so nothing was removed: restore it, or run `whl-dask refresh`")
    with nullcontext(Writer(location)) if dry_run else open_writer(location) as writer:
        numbers = catalog.version_numbers(location)
        versions = [catalog.read_version(location, number) for number in numbers]
        files = location.files()
        foreign = tuple(f"{folder}/" for folder in inner_stores(location, files))
        files = {name: file for name, file in files.items() if not name.startswith(foreign)}
        now = datetime.now(UTC)
        old = [
            version
            for version, successor in pairwise(versions[: max(0, len(versions) - keep + 1)])
            if older_than is None or now - successor.created >= older_than
        ]
        with_results = {name.split("/")[1] for name in files if name.startswith("results/")}
        spared = [] if drop_results else [v.version for v in old if _folder(v) in with_results]
        removed = [version.version for version in old if version.version not in spared]
        kept = [version for version in versions if version.version not in removed]

        needed = _needed(location, kept, [v for v in versions if v.version in removed], files)
        if not dry_run:
            needed |= _not_revoked(location, versions, files)
        unneeded = {name: unit for name in files if (unit := _unneeded_unit(name, needed))}
        if not dry_run:
            writer.tenure.confirm()
            if catalog.version_numbers(location) != numbers:
                raise StoreError(f"another writer changed {location}, so nothing was removed")
            # Records first: an interruption must not leave a published version without files.
            for number in removed:
                location.rename(catalog.log_name(number), catalog.log_name(number, removed=True))
            for unit in sorted(set(unneeded.values())):
                location.remove(unit)
    return GcReport(
        store=str(location),
        dry_run=dry_run,
        removed=removed,
        kept=[version.version for version in kept],
        kept_for_results=spared,
        files=len(unneeded),
        bytes=_freed(files, unneeded),
    )


def _folder(version: Version) -> str:
    return version.path.rpartition("/")[2]


def _not_revoked(location: Location, versions: list[Version], files: Collection[str]) -> set[str]:
    """Take the tickets of all attempts, and name the folders of those that may be published yet."""
    found = {match[1] for name in files if (match := _OF_A_VERSION.match(name))}
    others = found - set(map(_folder, versions))
    return {folder for folder in others if not attempts.revoke(location, f"versions/{folder}")}


def _freed(files: Mapping[str, tuple[object, int]], unneeded: Collection[str]) -> int:
    """The bytes in the files that no other name keeps alive."""
    staying = {file for name, file in files.items() if name not in unneeded}
    return sum(size for _, size in set(files.values()) - staying)


def _needed(
    location: Location, kept: list[Version], removed: list[Version], files: Collection[str]
) -> set[str]:
    """The folder names of the versions that stay, and the keys of the parts that do."""
    needed = {name for version in kept for name in (_folder(version), *_keys(location, version))}
    if (pending := recovery.pending(location)) is None:
        return needed
    new = {part[0] for name in files if pending.unfinished and (part := parts.part_of(name))}
    for version in removed if new else []:
        with suppress(StoreError):
            new -= _keys(location, version)
    return needed.union(pending.keys, new)


def _keys(location: Location, version: Version) -> set[str]:
    _, proteins = read_contents(location, version)
    return {parts.key_of(part) for protein in proteins for part in protein.parts}


def _unneeded_unit(name: str, needed: set[str]) -> str | None:
    """The file or folder to delete on account of a file. None if it is needed, or not ours."""
    steps = name.split("/")
    if match := _OF_A_VERSION.match(name):
        if match[1] not in needed:
            return match[0]
    elif (part := parts.part_of(name)) and part[0] not in needed:
        return part[1]
    # Results are written without the lock, so an unfinished one may yet be finished.
    if steps[0] != "results":
        for depth, step in enumerate(steps, 1):
            if is_unfinished(step):
                return "/".join(steps[:depth])
    return None
