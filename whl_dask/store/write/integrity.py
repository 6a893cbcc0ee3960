"""Find damage in a version and in its parts, and restore parts from the version.

Every value is stored twice, in a part and in the version, so either can replace the other.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from operator import call
from typing import TypeVar

from whl_dask.errors import StoreError
from whl_dask.features.contract import Values, short_hash
from whl_dask.store.format import catalog, chunks, parts
from whl_dask.store.format.arrays import chunk_name
from whl_dask.store.format.location import LOST, Location, describe_loss
from whl_dask.store.format.proteins import BASE_FOLDER, Protein, row_starts
from whl_dask.store.format.records import Version
from whl_dask.store.format.variables import Contents
from whl_dask.store.query.roster import read_roster, roster_name
from whl_dask.store.write.writer import Mapper

T = TypeVar("T")

_BATCH = 32


@dataclass(frozen=True)
class Damage:
    """What is wrong with a version's own files, and with the parts of its proteins.

    Attributes
    ----------
    version, parts
        One line for each bad file, by its name within the group, and for each bad part.
    rows
        The variables that have lost some of a protein's rows in the version, by its id.
    """

    version: dict[str, str] = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=dict)
    rows: dict[str, set[str]] = field(default_factory=dict)

    @property
    def faults(self) -> list[str]:
        """One line per bad file."""
        return sorted(self.version.values()) + sorted(self.parts.values())


def find_damage(
    location: Location, version: Version, proteins: Sequence[Protein], mapper: Mapper = map
) -> Damage:
    """Check every file of a version, and every part of its `proteins`, against its checksum."""
    damage = Damage()
    listed = chunks.read_listing(location, version)
    for name, is_sound in (
        (roster_name(version.path), read_roster(location, version) is not None),
        (chunks.listing_name(version.path), bool(listed)),
    ):
        if not is_sound:
            damage.version[name] = f"{location.url(name)} is missing or damaged"
    sizes = {part: protein.atoms for protein in proteins for part in protein.parts}
    checks = [partial(_check_files, location, version.path, b) for b in _batches([*listed.items()])]
    checks += [partial(_check_parts, location, batch) for batch in _batches([*sizes.items()])]
    for found in mapper(call, checks):
        damage.version.update(found.version)
        damage.parts.update(found.parts)
    if damage.version:
        variables = Contents(version.feature_sets).variables
        for protein, start in zip(proteins, row_starts(proteins), strict=False):
            indices = chunks.chunks_of(start, start + protein.atoms, version.chunk_rows)
            damage.rows[protein.protein_id] = {
                name
                for name, variable in variables.items()
                # Without the checksums no row can be trusted.
                if not listed
                or any(chunk_name(name, variable, i) in damage.version for i in indices)
            }
    return damage


def restorable(
    version: Version, proteins: Sequence[Protein], damage: Damage
) -> dict[str, tuple[Protein, int]]:
    """The bad parts that the version can replace, each with a protein of it and its first row.

    A part is not among them if another set's values are mixed with its own in the version.
    """
    contents, found = Contents(version.feature_sets), {}
    for protein, start in zip(proteins, row_starts(proteins), strict=False):
        for part in damage.parts.keys() & protein.parts:
            names = contents.in_part(protein, part).values()
            is_alone = all(len(contents.sources(protein, name)) == 1 for name in names)
            if is_alone and damage.rows.get(protein.protein_id, set()).isdisjoint(names):
                found[part] = protein, start
    return found


def restore_parts(
    location: Location,
    version: Version,
    found: dict[str, tuple[Protein, int]],
    mapper: Mapper = map,
) -> None:
    """Write anew the parts that `restorable` found."""
    placed = sorted(found.items(), key=lambda item: item[1][1])
    list(mapper(partial(_restore, location, version), _batches(placed)))


def pack_parts(location: Location, sizes: Mapping[str, int], mapper: Mapper = map) -> None:
    """Pack some parts, given with their numbers of rows. A bad one stays as it is."""
    list(mapper(partial(_pack, location), _batches([*sizes.items()])))


def merge_parts(
    location: Location, version: Version, protein: Protein, start: int, names: Sequence[str]
) -> Protein:
    """Give some sets of a protein one new part, with their values as the version mixes them."""
    part = f"{BASE_FOLDER}/{short_hash([protein.sets[name].part for name in names])}"
    sets = protein.sets | {name: replace(protein.sets[name], part=part) for name in names}
    merged = replace(protein, sets=sets)
    _restore(location, version, [(part, (merged, start))])
    return merged


def restore_shared(location: Location, repaired: Version, names: Collection[str]) -> None:
    """Put files that a repair has made again into the older versions that shared the bad ones."""
    sound = chunks.read_listing(location, repaired)
    for number in catalog.version_numbers(location)[:-1]:
        with suppress(StoreError):  # An old record may be damaged too.
            version = catalog.read_version(location, number)
            listed = chunks.read_listing(location, version)
            same = [(n, sound[n]) for n in names if n in sound and listed.get(n) == sound[n]]
            for name in _check_files(location, version.path, same).version:
                location.write(f"{version.path}/{name}", location.read(f"{repaired.path}/{name}"))


def _batches(items: Sequence[T]) -> list[Sequence[T]]:
    return [items[start : start + _BATCH] for start in range(0, len(items), _BATCH)]


def _check_files(location: Location, path: str, files: Sequence[tuple[str, str]]) -> Damage:
    catalog.require_visible(location)
    damage = Damage()
    for name, checksum in files:
        try:
            if chunks.checksum(location.read(f"{path}/{name}")) != checksum:
                damage.version[name] = f"{location.url(f'{path}/{name}')} is cut or altered"
        except LOST as error:
            damage.version[name] = f"{location.url(f'{path}/{name}')} {describe_loss(error)}"
    return damage


def _check_parts(location: Location, sizes: Sequence[tuple[str, int]]) -> Damage:
    catalog.require_visible(location)
    faults = {part: parts.part_fault(location, part, atoms) for part, atoms in sizes}
    return Damage(parts={part: fault for part, fault in faults.items() if fault})


def _pack(location: Location, sizes: Sequence[tuple[str, int]]) -> None:
    for part, atoms in sizes:
        with suppress(parts.BadPartError):
            parts.pack(location, part, atoms)


def _restore(
    location: Location, version: Version, placed: Sequence[tuple[str, tuple[Protein, int]]]
) -> None:
    contents, rows = Contents(version.feature_sets), chunks.StoredRows(location, version)
    for part, (protein, start) in placed:
        names = contents.in_part(protein, part)
        columns = {
            own: rows.read(name, start, start + protein.atoms) for own, name in names.items()
        }
        holders = [held for held in protein.sets.values() if held.part == part]
        facts = {name: value for held in holders for name, value in held.facts.items()}
        parts.write_part(location, part, Values(columns, facts, "".join(h.note for h in holders)))
        parts.pack(location, part, protein.atoms)
