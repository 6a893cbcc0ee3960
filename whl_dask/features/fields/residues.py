"""The fields of one structure in one context, read at its residues."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from whl_dask.features.fields.density import Floats
from whl_dask.features.fields.laplacian import Laplacian
from whl_dask.features.fields.parameters import TIMES, FieldParameters
from whl_dask.structure.atoms import Atoms
from whl_dask.structure.model import Structure

_BACKBONE = ("N", "CA", "C", "O", "OXT", "OT1", "OT2", "O1", "O2", "OC1", "OC2")


def residue_fields(
    structure: Structure, context: str, names: Collection[str], parameters: FieldParameters
) -> tuple[dict[str, Floats], list[str]]:
    """At least the named variables, and notes on what was assumed.

    Raises InputError if the structure does not have the context.
    """
    atoms, count = structure.atoms_in(context, parameters.reach), len(structure.positions)
    is_trace = _traces(structure)[atoms.source]
    widths = np.where(is_trace, parameters.trace_width, parameters.density_width)
    laplacian = Laplacian(atoms.positions, widths, parameters)

    side = _side_chains(atoms) if any("side_chain" in name for name in names) else slice(0)
    probe = laplacian.probe(np.concatenate([structure.positions, atoms.positions[side]]))
    fields = {}
    if any(name.startswith("escape_time") for name in names):
        fields["escape_time"] = laplacian.escape_time(probe)
    if any(name.startswith("heat_content") for name in names):
        times = np.array([getattr(parameters, name) for name in TIMES])
        fields["heat_content"] = laplacian.heat_content(probe, times)

    columns = {name: values[:count] for name, values in fields.items()}
    for name, values in fields.items():
        if f"{name}_side_chain" in names:
            columns[f"{name}_side_chain"] = _means(
                values[count:], atoms.residue[side], columns[name]
            )
    note = (
        "Some or all residues are only a Cα trace, so the fields give those atoms a width of "
        f"{parameters.trace_width:g} Å, and only approximate the values of complete residues."
    )
    return columns, [note] if is_trace.any() else []


def _traces(structure: Structure) -> NDArray[np.bool_]:
    """For each atom, whether it is a Cα that has to stand for its whole residue.

    That takes a residue with neither N nor C, and a neighbour like it in the chain. A lone one,
    such as the last of a chain whose density fades, counts as it is.
    """
    atoms = structure.atoms
    is_bare = np.ones(len(structure.positions) + 1, dtype=bool)
    is_bare[atoms.residue[(atoms.name == "N") | (atoms.name == "C")]] = False
    is_bare[-1] = False  # for the atoms that are in no residue
    if not is_bare.any():
        return np.zeros(len(atoms), dtype=bool)
    pairs = is_bare[:-2] & is_bare[1:-1]
    is_trace = np.r_[pairs, False, False] | np.r_[False, pairs, False] | is_bare[:-1].all()
    return np.asarray((is_trace & is_bare)[atoms.residue] & (atoms.name == "CA"))


def _side_chains(atoms: Atoms) -> NDArray[np.intp]:
    rows = np.flatnonzero((atoms.copy == 0) & (atoms.residue >= 0))
    return rows[~np.isin(atoms.name[rows], _BACKBONE)]


def _means(values: Floats, residues: NDArray[np.intp], otherwise: Floats) -> Floats:
    """The mean of each residue's values, or its row of ``otherwise`` if it has none."""
    sums = np.zeros_like(otherwise)
    np.add.at(sums, residues, values)
    counts = np.bincount(residues, minlength=len(sums))
    return np.asarray(np.where(counts > 0, sums.T / np.maximum(counts, 1), otherwise.T).T)
