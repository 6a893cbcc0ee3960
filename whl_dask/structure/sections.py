"""Decide which of a file's models make up the structure.

Models may be the members of an ensemble, the copies of an assembly, or files that were joined.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from whl_dask.errors import InputError
from whl_dask.structure.identity import unused_name
from whl_dask.structure.provenance import Origin, origin, refines_b
from whl_dask.structure.records import Header, Records, Section, joined, mapped, run_starts

_OVERLAP = 2.5  # Å between Cα atoms; those of two molecules are at least 3.5 apart
_MOST_OVERLAP = 0.25  # share of a model's Cα atoms
_TOUCH, _TOUCH_OF_TRACES = 5.0, 8.0  # Å
_RIGID = 0.1  # Å
_ASSEMBLY_FILE = re.compile(r"BIOLOGICAL (?:ASSEMBLY|UNIT) \d|ASSEMBLY FILE")

UNREADABLE_MODEL = "A later model cannot be read, and was left out ({})."
_JOINED = "Atoms follow the end of the first structure in the file, and were read as part of it."
_COPIES = (
    "The file's models are the copies of an assembly, and were read as chains; the second copy of "
    "chain A is named A-2."
)
ENSEMBLE = "The file has several models that are not one structure, so only the first was read."
_SUPERPOSED = "Some of the joined chains lie in the same place, as if they had been superposed."


@dataclass(frozen=True, eq=False)
class Chosen:
    """The atoms of some sections.

    Attributes
    ----------
    section
        For each record, the index of its section.
    is_assembly
        Whether the file already holds the copies of an assembly.
    """

    records: Records
    section: NDArray[np.intp]
    is_assembly: bool
    notes: list[str]


def choose_sections(sections: list[Section], is_declared: bool) -> Chosen:
    """The first model, with those that add to it. Raises InputError if the first is damaged.

    `is_declared` tells whether the file's name is that of an assembly.
    """
    first, notes = sections[0].read()
    if len(sections) == 1:
        return Chosen(first, np.zeros(len(first), np.intp), False, notes)
    header = sections[0].header()
    kept, others, told = {0: first}, {}, {0: notes}
    seen, is_ensemble = _residues(first), origin(header) is Origin.NMR
    notes = []
    for index, section in enumerate(sections[1:], 1):
        starts_part = section.part != sections[index - 1].part
        if is_ensemble and not starts_part:
            notes.append(ENSEMBLE)
            continue
        try:
            records, told[index] = section.read()
        except InputError as error:
            notes.append(UNREADABLE_MODEL.format(error))
            is_ensemble = True
            continue
        residues = _residues(records)
        is_new = 2 * len(residues & seen) < len(residues)
        is_superposed = _overlap([first, records])
        if is_new and (starts_part or not is_superposed):
            kept[index], seen = records, seen | residues
            notes += [_JOINED, *[_SUPERPOSED] * is_superposed]
        elif is_ensemble or is_superposed:
            is_ensemble = True
            notes.append(ENSEMBLE)
        else:
            others[index] = records

    is_joined = all(sections[index].part != sections[index - 1].part for index in others)
    is_assembly = not is_ensemble and _are_copies(kept, others, header, is_joined, is_declared)
    if others:
        notes.append(_COPIES if is_assembly else ENSEMBLE)
    kept = dict(sorted((kept | _renamed(kept, others) if is_assembly else kept).items()))
    section_of = np.repeat(list(kept), [len(records) for records in kept.values()])
    notes = [*(note for index in kept for note in told[index]), *notes]
    return Chosen(joined(list(kept.values())), section_of, is_assembly, notes)


def _residues(records: Records) -> set[tuple[str, ...]]:
    names = np.where(records.chain == "", records.segment, records.chain)
    columns = names, records.residue_number, records.residue_name
    starts = run_starts(*columns)
    return set(zip(*(column[starts].tolist() for column in columns), strict=True))


def _trace(records: Records) -> NDArray[np.bool_]:
    """One atom for each amino acid and nucleotide."""
    return np.asarray(((records.name == "CA") | (records.name == "P")) & ~records.hetero)


def _overlap(models: list[Records]) -> bool:
    """Whether one of the models lies largely in the place of others."""
    traces = [records.positions[_trace(records)] for records in models]
    points, model = np.concatenate(traces), np.repeat(range(len(traces)), list(map(len, traces)))
    if not len(points):
        return False
    # Beside the atom itself and its conformers there is room for one of another model.
    near = KDTree(points).query(points, k=4, distance_upper_bound=_OVERLAP)[1]
    found = np.append(model, -1)[near]
    is_covered = ((found >= 0) & (found != model[:, None])).any(axis=1)
    return bool((np.bincount(model, is_covered) > _MOST_OVERLAP * np.bincount(model)).any())


def _are_copies(
    kept: dict[int, Records],
    others: dict[int, Records],
    header: Header,
    is_joined: bool,
    is_declared: bool,
) -> bool:
    """Frames of a simulation may also lie side by side, but they differ in shape or lie apart."""
    if not any(_trace(each).any() for each in others.values()):
        return False
    if _overlap([*kept.values(), *others.values()]):
        return False
    first, text = kept[0], f"{header.title}\n{header.remarks}"
    if is_declared or refines_b(header) or header.resolution > 0 or _ASSEMBLY_FILE.search(text):
        return True
    if not is_joined and not all(_is_rigid_copy(first, each) for each in others.values()):
        return False
    reach = _TOUCH_OF_TRACES if 2 * _trace(first).sum() > len(first) else _TOUCH
    tree = KDTree(first.positions)
    distances = (
        tree.query(each.positions, distance_upper_bound=reach)[0] for each in others.values()
    )
    return any(np.isfinite(distance).any() for distance in distances)


def _is_rigid_copy(first: Records, other: Records) -> bool:
    """Whether the chains that both have are of one shape."""
    for chain in set(other.chain[_trace(other)].tolist()):
        ours, theirs = (r.positions[_trace(r) & (r.chain == chain)] for r in (first, other))
        if len(ours) == len(theirs):
            radii = [np.linalg.norm(p - p.mean(axis=0), axis=1) for p in (ours, theirs)]
            if np.abs(radii[0] - radii[1]).max() > _RIGID:
                return False
    return True


def _renamed(kept: dict[int, Records], copies: dict[int, Records]) -> dict[int, Records]:
    """Give a name of its own to each chain that an earlier model has too."""
    seen = {chain for records in kept.values() for chain in np.unique(records.chain).tolist()}
    taken = seen.union(*(np.unique(records.chain).tolist() for records in copies.values()))
    renamed = {}
    for index, records in copies.items():
        chains = np.unique(records.chain).tolist()
        names = {c: unused_name(c, taken) if c in seen else c for c in chains}
        renamed[index] = replace(records, chain=mapped(names.__getitem__, records.chain))
        seen.update(chains)
    return renamed
