"""Spectra of a protein's atoms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from whl_dask.protein.manifold import Floats, Manifold, build_manifold
from whl_dask.protein.parameters import Parameters
from whl_dask.protein.reference import reference_spectrum


@dataclass(frozen=True)
class Prepared:
    """What all atoms of one protein share."""

    positions: Floats
    parameters: Parameters
    manifold: Manifold
    betti0: int
    cubes: int
    faces: int


def prepare(positions: Floats, parameters: Parameters) -> Prepared:
    """Do the work that is needed once per protein."""
    manifold = build_manifold(positions, parameters)
    return Prepared(positions, parameters, manifold, manifold.betti0, *manifold.differential.shape)


def solve(prepared: Prepared, atoms: Sequence[int]) -> Floats:
    """Eigenvalues of the given atoms, shape (atoms, modes)."""
    table = np.full((len(atoms), prepared.parameters.modes), np.nan)
    for row, atom in zip(table, atoms, strict=True):
        values = reference_spectrum(
            prepared.manifold, prepared.positions, atom, prepared.parameters
        )
        row[: len(values)] = values
    return table


def atom_blocks(n_atoms: int, parameters: Parameters) -> list[range]:
    """Split a protein's atoms into blocks that are worth one task each."""
    return [range(start, min(start + 64, n_atoms)) for start in range(0, n_atoms, 64)]
