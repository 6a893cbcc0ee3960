"""Tell the residues of protein chains from ligands that also have an atom ``CA``.

No table holds every modified residue, and a free amino acid has the name of a bound one, so
bonds and numbering decide. TER records and sequence headers play no part: a file gives the same
residues with and without them, and in either format.
"""

import math
from itertools import pairwise

from whl_dask.structure.residue_names import is_amino_acid, is_standard
from whl_dask.structure.residues import Residue

_PEPTIDE_BOND = 2.0  # Å from C to N; 1.33 in a good model
_ALPHA_STEP = 4.3  # Å from Cα to Cα; 3.8 across a trans bond
_LONGEST_GAP = 30  # in residue numbers, between a chain and a stray residue at its end


def protein_residues(residues: list[Residue]) -> list[Residue]:
    """Keep the amino-acid residues of chains, in their order."""
    following = _bonds(residues)
    bonded_behind = set(following.values())
    keep = [False] * len(residues)
    loose = []
    for piece in _pieces(len(residues), following):
        members = [
            index
            for index in piece
            if _could_be_residue(residues[index]) or (index in following and index in bonded_behind)
        ]
        if _is_chain([residues[index] for index in members]):
            for index in members:
                keep[index] = True
        elif len(members) == 1 or not any(residues[index].free_acid for index in members):
            loose.extend(members)

    if not any(keep):
        # With no chain to be a ligand of, a lone amino acid is the molecule itself.
        return [each for each in residues if is_amino_acid(each.name) and not each.hetero]
    if loose:
        before = _nearest_kept(residues, keep)
        after = _nearest_kept(residues[::-1], keep[::-1])[::-1]
        for index in loose:
            keep[index] = _continues_chain(before[index], residues[index], after[index])
    return [residue for residue, kept in zip(residues, keep, strict=True) if kept]


def _bonds(residues: list[Residue]) -> dict[int, int]:
    """Map each residue to the one that its carboxyl group is bonded to."""
    following = {
        index: index + 1 for index, pair in enumerate(pairwise(residues)) if _bonded(*pair)
    }
    # Some programs move every HETATM to the end, so the next number is tried as well.
    taken = set(following.values())
    starts = {
        (each.chain[0], each.number): index
        for index, each in enumerate(residues)
        if index not in taken
    }
    for index, residue in enumerate(residues):
        key = (residue.chain[0], residue.number + 1)
        if index not in following and key in starts and _bonded(residue, residues[starts[key]]):
            following[index] = starts.pop(key)
    return following


def _bonded(first: Residue, second: Residue) -> bool:
    if first.chain[0] != second.chain[0]:
        return False
    if first.c is not None and second.n is not None:
        return math.dist(first.c, second.n) < _PEPTIDE_BOND
    return math.dist(first.ca, second.ca) < _ALPHA_STEP


def _pieces(count: int, following: dict[int, int]) -> list[list[int]]:
    """Split the residues into unbroken stretches. Rings, which have no start, come last."""
    bonded_behind = set(following.values())
    seen: set[int] = set()
    pieces = []
    for start in sorted(range(count), key=bonded_behind.__contains__):
        piece = []
        index: int | None = start
        while index is not None and index not in seen:
            seen.add(index)
            piece.append(index)
            index = following.get(index)
        if piece:
            pieces.append(piece)
    return pieces


def _could_be_residue(residue: Residue) -> bool:
    """A cap or a lipid lacks the amino group or the carboxyl group."""
    has_backbone = residue.n is not None and residue.c is not None
    return has_backbone or residue.traced or is_amino_acid(residue.name)


def _is_chain(piece: list[Residue]) -> bool:
    """Whether a stretch is protein on its own evidence. The wwPDB's dipeptides are ligands."""
    if len(piece) >= 3:
        return True
    if len(piece) == 2:
        return any(not each.hetero for each in piece)
    return any(is_amino_acid(each.name) and not (each.hetero or each.free_acid) for each in piece)


def _nearest_kept(residues: list[Residue], keep: list[bool]) -> list[Residue | None]:
    """For each residue, the last kept one before it with the same chain id."""
    last: dict[str, Residue] = {}
    nearest = []
    for residue, kept in zip(residues, keep, strict=True):
        nearest.append(last.get(residue.chain[0]))
        if kept:
            last[residue.chain[0]] = residue
    return nearest


def _continues_chain(before: Residue | None, residue: Residue, after: Residue | None) -> bool:
    """Whether a residue with no bond to a chain is one whose neighbours were not modelled."""
    if before is not None and before.free_acid:
        before = None
    if residue.free_acid:
        return not residue.hetero and is_amino_acid(residue.name) and _reaches(before, residue)
    if before and after and before.number <= residue.number <= after.number:
        return True
    # A chain's standard residues are never HETATM, and an unknown name needs a bond.
    if is_standard(residue.name) or not is_amino_acid(residue.name):
        return False
    return _reaches(before, residue) or _reaches(residue, after)


def _reaches(first: Residue | None, second: Residue | None) -> bool:
    """Whether the residues that the numbering leaves out could span the distance between two."""
    if first is None or second is None:
        return False
    steps = second.number - first.number
    return 0 < steps <= _LONGEST_GAP and math.dist(first.ca, second.ca) < steps * _ALPHA_STEP
