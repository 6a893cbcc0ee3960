"""The fields of one structure in one context, read at its residues."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from whl_dask.features.fields.density import density_at
from whl_dask.features.fields.laplacian import Laplacian
from whl_dask.features.fields.parameters import TIMES, FieldParameters
from whl_dask.hodge.support import Floats
from whl_dask.structure.atoms import Atoms
from whl_dask.structure.backbone import MAIN_CHAIN
from whl_dask.structure.model import Structure


def residue_fields(
    structure: Structure, context: str, names: Collection[str], parameters: FieldParameters
) -> tuple[dict[str, Floats], list[str]]:
    """At least the named variables, and notes on what was assumed.

    Raises InputError if the structure does not have the context.
    """
    atoms, count = structure.atoms_in(context, parameters.reach), len(structure.positions)
    is_trace = _traces(structure)[atoms.source]
    widths = np.where(is_trace, parameters.trace_width, parameters.density_width)
    columns = {}
    if "density_backbone" in names:
        main = _own_rows(atoms, in_backbone=True)
        values = density_at(atoms.positions[main], atoms.positions, widths)
        columns["density_backbone"] = _means(values, atoms.residue[main], np.zeros(count))
    if solved := set(names) - columns.keys():
        laplacian = Laplacian(atoms.positions, widths, parameters)
        columns |= _solved(laplacian, structure.positions, atoms, solved, parameters)
    note = (
        "Some or all residues are only a Cα trace, so the fields give those atoms a width of "
        f"{parameters.trace_width:g} Å, and only approximate the values of complete residues."
    )
    return columns, [note] if is_trace.any() else []


def _solved(
    laplacian: Laplacian,
    alphas: Floats,
    atoms: Atoms,
    names: Collection[str],
    parameters: FieldParameters,
) -> dict[str, Floats]:
    has_sides = any(name.endswith("_side_chain") for name in names)
    side = _own_rows(atoms, in_backbone=False) if has_sides else np.empty(0, np.intp)
    probe, fields = laplacian.probe(np.concatenate([alphas, atoms.positions[side]])), {}
    if any(name.startswith("escape_time") for name in names):
        fields["escape_time"] = laplacian.escape_time(probe)
    if any(name.startswith("heat_content") for name in names):
        times = np.array([getattr(parameters, name) for name in TIMES])
        fields["heat_content"] = laplacian.heat_content(probe, times)

    columns = {}
    for name, values in fields.items():
        columns[name], of_sides = np.split(values, [len(alphas)])
        if has_sides:
            columns[f"{name}_side_chain"] = _means(of_sides, atoms.residue[side], columns[name])
    return columns


def _traces(structure: Structure) -> NDArray[np.bool_]:
    """For each atom, whether it is a Cα that has to stand for its whole residue.

    That takes a residue with neither N nor C, next to another like it or by itself in the file. One
    among complete residues, such as the last of a chain whose density fades, counts as it is.
    """
    atoms = structure.atoms
    in_residue = atoms.residue >= 0
    is_bare = np.ones(len(structure.positions), dtype=bool)
    is_bare[atoms.residue[in_residue & ((atoms.name == "N") | (atoms.name == "C"))]] = False
    pairs = is_bare[:-1] & is_bare[1:]
    is_trace = np.append(pairs, False) | np.append(False, pairs) | is_bare.all()
    return np.asarray(is_trace[atoms.residue] & in_residue & (atoms.name == "CA"))


def _own_rows(atoms: Atoms, in_backbone: bool) -> NDArray[np.intp]:
    rows = np.flatnonzero((atoms.copy == 0) & (atoms.residue >= 0))
    return np.asarray(rows[np.isin(atoms.name[rows], MAIN_CHAIN) == in_backbone])


def _means(values: Floats, residues: NDArray[np.intp], otherwise: Floats) -> Floats:
    """The mean of each residue's values, or its row of ``otherwise`` if it has none."""
    sums = np.zeros_like(otherwise)
    np.add.at(sums, residues, values)
    counts = np.bincount(residues, minlength=len(sums))
    return np.asarray(np.where(counts > 0, sums.T / np.maximum(counts, 1), otherwise.T).T)
