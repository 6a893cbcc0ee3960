"""Group the atoms named ``CA`` into residues, and choose one conformer of each."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import InputError
from whl_dask.structure import residue_names
from whl_dask.structure.records import Records, run_numbers, run_starts

SAME_SITE = 2.0  # Å; the Cα atoms of two residues are at least 2.8 apart
_DECIMAL = re.compile(r"[+-]?\d{1,18}", re.ASCII)

#: Not a list, because thousands of those would each time set off the garbage collector.
Point = tuple[float, ...]


@dataclass(slots=True)
class Residue:
    """A residue that has an atom ``CA``, whether or not it is part of a protein.

    Attributes
    ----------
    atom : int
        Index of the ``CA`` that stands for the residue.
    chain : (str, str)
        Chain id and segment id.
    ca, n, c : point
        Backbone of the first conformer, so that neighbours are measured in one conformation.
        `n` and `c` are None where the residue has no such atom.
    traced : bool
        Whether the file gives no more than a trace of it: ``CA``, and perhaps one side-chain bead.
    free_acid : bool
        Whether it has the second oxygen of a carboxyl group, so that no residue can follow it.
    """

    atom: int
    name: str
    chain: tuple[str, str]
    number: int
    hetero: bool
    ca: Point
    n: Point | None
    c: Point | None
    traced: bool
    free_acid: bool


def find_residues(atoms: Records) -> list[Residue]:
    """List the residues of the atoms named ``CA``, in file order.

    Among conformers, which may differ in residue type, the highest occupancy wins, and the
    first on a tie. A number that comes round again, as in a file without chain ids, is a new
    residue.
    """
    occupancy = np.nan_to_num(atoms.occupancy, nan=0.0)
    residues: list[Residue] = []
    latest: dict[tuple[str, int, str], tuple[Residue, tuple[str, ...]]] = {}
    for new, insertion_code, altloc in _conformers(atoms, np.flatnonzero(atoms.name == "CA")):
        key = (new.chain[0], new.number, insertion_code)
        old, altlocs = latest.get(key, (None, ()))
        if old is not None and _same_residue(old, altlocs, new, altloc, old is residues[-1]):
            latest[key] = old, tuple({*altlocs, altloc})
            if occupancy[new.atom] > occupancy[old.atom]:
                old.atom, old.name = new.atom, new.name
        else:
            residues.append(new)
            latest[key] = new, (altloc,)
    return residues


def _same_residue(
    old: Residue, altlocs: tuple[str, ...], new: Residue, altloc: str, adjacent: bool
) -> bool:
    """Whether a second ``CA`` with the same chain id and number is another conformer."""
    if math.dist(old.ca, new.ca) < SAME_SITE:
        return True
    if altloc in altlocs or old.chain != new.chain:
        return False
    # Labelled conformers may be listed far apart, one stretch of chain after the other.
    return adjacent or (altloc != "" and "" not in altlocs)


def _conformers(atoms: Records, indices: NDArray[np.intp]) -> Iterator[tuple[Residue, str, str]]:
    """Each ``CA`` atom with its insertion code and altloc, but not calcium, caps or cofactors."""
    run = run_numbers(run_starts(*atoms.residue_labels))
    size = np.bincount(run)[run[indices]]
    free_acid = np.isin(run[indices], run[np.isin(atoms.name, ["OXT", "OT2", "OC2"])])
    nitrogens = _nearest_in_run(atoms, run, indices, "N")
    carbons = _nearest_in_run(atoms, run, indices, "C")
    alpha_count = np.bincount(run[indices])[run[indices]]
    lone = (size <= 2 * alpha_count).tolist()
    alphas = atoms[indices]
    columns = (
        *(indices, alphas.residue_name, alphas.element, alphas.hetero, alphas.residue_number),
        *(alphas.chain, alphas.segment, alphas.insertion_code, alphas.altloc, free_acid),
    )
    points = _points(alphas.positions)
    for row, fields in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        atom, name, element, hetero, number, chain, segment, code, altloc, is_acid = fields
        ca, n, c = points[row], nitrogens[row], carbons[row]
        traced = n is None and c is None and lone[row]
        if residue_names.is_cap_or_cofactor(name) or _is_ion(name, element, traced):
            continue
        if hetero and not number:
            continue  # In mmCIF only a polymer has to be numbered.
        if (value := _number(number)) is None:
            raise InputError(f"a residue {name} has {number!r} in place of its number")
        residue = Residue(atom, name, (chain, segment), value, hetero, ca, n, c, traced, is_acid)
        yield residue, code, altloc


def _is_ion(name: str, element: str, alone: bool) -> bool:
    # The element alone does not decide: programs that guess it make calcium of every Cα.
    if residue_names.is_amino_acid(name):
        return False
    return name == "CA" or (alone and (element == "CA" or residue_names.is_calcium(name)))


def _nearest_in_run(
    atoms: Records, run: NDArray[np.intp], indices: NDArray[np.intp], name: str
) -> list[Point | None]:
    """For each of `indices`, where the closest atom called `name` in its residue is."""
    named = np.flatnonzero(atoms.name == name)
    if not len(named):
        return [None] * len(indices)
    # A residue has few conformers, so the few such atoms on either side include them all.
    window = np.searchsorted(named, indices)[:, None] + np.arange(-4, 4)
    near = named[window.clip(0, len(named) - 1)]
    distance = np.abs(atoms.positions[near] - atoms.positions[indices, None]).sum(axis=2)
    distance[run[near] != run[indices, None]] = np.inf
    best = near[np.arange(len(indices)), distance.argmin(axis=1)]
    found = run[best] == run[indices]
    points = _points(atoms.positions[best])
    return [point if ok else None for point, ok in zip(points, found.tolist(), strict=True)]


def _points(positions: NDArray[np.float64]) -> list[Point]:
    return list(zip(*positions.T.tolist(), strict=True))


@lru_cache(maxsize=2**14)
def _number(text: str) -> int | None:
    """A residue number in decimal, hybrid-36 (A000 is 10,000) or VMD's hexadecimal, or None."""
    if _DECIMAL.fullmatch(text):
        return int(text)
    if len(text) == 4 and text.isalnum() and text.isascii():
        if text[0].isalpha():
            return int(text, 36) - 10 * 36**3 + 10_000 + (26 * 36**3 if text.islower() else 0)
        if set(text.lower()) <= set("0123456789abcdef"):
            return int(text, 16)
    return None


def number_or_zero(text: str) -> int:
    """Outside the protein a number may be unreadable, as where a solvent box's have overflowed."""
    return _number(text) or 0
