"""What a store's newest version can pass on to the next one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from whl_dask.features.contract import FeatureSet
from whl_dask.jobs.workers import Workers
from whl_dask.store.format import parts
from whl_dask.store.format.proteins import Protein, row_starts
from whl_dask.store.format.variables import Contents
from whl_dask.store.write import recovery
from whl_dask.store.write.integrity import (
    Damage,
    find_damage,
    merge_parts,
    pack_parts,
    restorable,
    restore_parts,
)
from whl_dask.store.write.writer import Writer


class Holdings:
    """Creating this checks the store, unless it is `quick`, and restores its bad parts.

    Attributes
    ----------
    stored
        The newest version's proteins, by id.
    usable
        The same with only the values that are wanted, up to date and not lost. A protein whose
        positions are lost is left out, since only its file can help.
    unrestored
        The bad parts that the version could not replace.
    bad_records
        The documents that were found damaged. They are repaired first, where that can be done.
    """

    def __init__(
        self,
        writer: Writer,
        sets: Mapping[str, FeatureSet],
        workers: Workers,
        *,
        dry_run: bool,
        quick: bool,
    ) -> None:
        self._writer, self._sets, self._workers = writer, sets, workers
        self.damage = Damage()
        self.unrestored: set[str] = set()
        location, version, proteins = writer.location, writer.version, writer.proteins
        self.bad_records = recovery.bad_records(location, quick=quick)
        if not dry_run:
            recovery.repair(location, self.bad_records)
        if version and not quick:
            self.damage = find_damage(
                location, version, proteins, workers.stage("Checking the store")
            )
            found = restorable(version, proteins, self.damage)
            self.unrestored = self.damage.parts.keys() - found.keys()
            if found and not dry_run:
                writer.upgrade()
                restore_parts(location, version, found, workers.stage("Restoring parts"))
        self._contents = Contents(version.feature_sets if version else [])
        self._current = {
            record.name
            for record in self._contents.records
            if record.name in sets and sets[record.name].signature == record.signature
        }
        self.stored = {protein.protein_id: protein for protein in proteins}
        self.usable = {p.protein_id: usable for p in proteins if (usable := self._usable(p))}

    def pack(self) -> None:
        """Pack the usable parts that an earlier release, or a killed run, left in blocks."""
        sizes = {
            held.part: protein.atoms
            for protein in self.usable.values()
            for name, held in protein.sets.items()
            if self._sets[name].blocks
        }
        location = self._writer.location
        if found := {part: sizes[part] for part in parts.unpacked(location, sizes)}:
            self._writer.upgrade()
            pack_parts(location, found, self._workers.stage("Packing blocks"))

    def mend(self, table: Sequence[Protein]) -> list[Protein]:
        """Replace the bad parts of mixed sets that no file has made again by one merged part."""
        writer, mended = self._writer, {protein.protein_id: protein for protein in table}
        for old, start in zip(writer.proteins, row_starts(writer.proteins), strict=False):
            new, bad = mended.get(old.protein_id), self.unrestored.intersection(old.parts)
            if new and any(
                parts.part_fault(writer.location, p, old.atoms) for p in bad & {*new.parts}
            ):
                assert writer.version is not None
                pair = [
                    n for r in self._contents.records if r.replaces for n in (r.replaces, r.name)
                ]
                writer.upgrade()
                merged = merge_parts(writer.location, writer.version, old, start, pair)
                sets = {n: merged.sets[n] if n in pair else held for n, held in new.sets.items()}
                mended[old.protein_id] = replace(new, sets=sets)
        return list(mended.values())

    def _usable(self, protein: Protein) -> Protein | None:
        bad_rows = self.damage.rows.get(protein.protein_id, set())
        lost = {
            part
            for part in self.unrestored.intersection(protein.parts)
            if not bad_rows.isdisjoint(self._contents.in_part(protein, part).values())
        }
        if protein.base in lost:
            return None
        if not lost and self._current.issuperset([*protein.sets, *protein.lacking]):
            return protein
        sets = {n: h for n, h in protein.sets.items() if n in self._current and h.part not in lost}
        if any(held.is_merged and name not in sets for name, held in protein.sets.items()):
            # Sets whose values are mixed in one part cannot be told apart without the file.
            sets = {name: held for name, held in sets.items() if not held.is_merged}
        lacking = tuple(name for name in protein.lacking if name in self._current)
        return replace(protein, sets=sets, lacking=lacking)
