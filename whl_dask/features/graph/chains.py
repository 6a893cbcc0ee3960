"""The residues of a structure as nodes: their order along the chains, and their atoms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from whl_dask.structure.atoms import Atoms
from whl_dask.structure.backbone import Floats
from whl_dask.structure.chains import LONGEST_STEP, trace_chains
from whl_dask.structure.model import Structure

Indices = NDArray[np.intp]


class Chains:
    """How the residues follow one another. Every array is in the order of the file.

    Attributes
    ----------
    order : ndarray
        The rows in the order of the chains.
    rank : ndarray
        Each residue's place in that order.
    molecule, stretch : ndarray
        The number of its chain, and of its run of residues without a gap.
    previous, next : ndarray
        The rows of the residues that it is bonded to, or -1.
    """

    def __init__(self, structure: Structure) -> None:
        self.positions = structure.positions
        self.order, molecule = trace_chains(
            self.positions, structure.chain, structure.residue_number
        )
        self.rank = np.argsort(self.order)
        steps = np.linalg.norm(np.diff(self.positions[self.order], axis=0), axis=1)
        breaks = (steps > LONGEST_STEP) | (np.diff(molecule) > 0)
        self.molecule = molecule[self.rank]
        self.stretch = np.append(0, np.cumsum(breaks))[self.rank]
        self.previous, self.next = self.step(-1), self.step(1)

    def __len__(self) -> int:
        return len(self.order)

    def step(self, by: int) -> Indices:
        """The row of the residue so many further along the stretch, or -1."""
        places = self.rank + by
        rows = self.order[places.clip(0, len(self) - 1)]
        return np.where(
            (self.rank[rows] == places) & (self.stretch[rows] == self.stretch), rows, -1
        )

    def place_in(self, group: Indices) -> tuple[Indices, Indices]:
        """How many residues of its `molecule` or `stretch` come before each, and after it."""
        sizes = np.bincount(group)
        before = self.rank - (np.cumsum(sizes) - sizes)[group]
        return before, sizes[group] - 1 - before


def picked(values: NDArray[Any], rows: Indices) -> Floats:
    """Some rows of an array, with NaN for the row -1."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[rows]


def placed(atoms: Atoms, count: int, *names: str) -> Floats:
    """The position of each residue's first atom with one of these names, or NaN."""
    points = np.full((count, 3), np.nan)
    rows = np.flatnonzero((atoms.residue >= 0) & np.isin(atoms.name, names))[::-1]
    points[atoms.residue[rows]] = atoms.positions[rows]
    return points


def lengths(vectors: Floats) -> Floats:
    """The Euclidean norms along the last axis."""
    return np.asarray(np.sqrt(np.einsum("...k,...k->...", vectors, vectors)))


def unit(vectors: Floats) -> Floats:
    """Vectors scaled to length 1. One that is unknown or has no direction becomes zero."""
    known = np.nan_to_num(vectors)
    return np.asarray(known / np.maximum(lengths(known), 0.01)[..., None])


def summed(groups: Indices, values: Floats, count: int) -> Floats:
    """The sum of the rows of each of the groups 0 to ``count − 1``."""
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    sums = np.array([np.bincount(groups, column, count) for column in columns], dtype=float)
    return sums.T.reshape(count, *values.shape[1:])
