"""The paper's extra features of each residue, from the atoms of its file."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from whl_dask.features.extras.definition import ANNOTATIONS
from whl_dask.structure.backbone import (
    CARBONYL_OXYGENS,
    Backbone,
    Floats,
    phi_psi,
    secondary_structure,
)
from whl_dask.structure.chains import trace_chains
from whl_dask.structure.membership import in_first_conformer
from whl_dask.structure.model import Structure
from whl_dask.structure.records import mapped
from whl_dask.structure.residue_names import is_polymer_unit, residue_type
from whl_dask.structure.surface import accessible_areas

#: In Å, of heavy atoms with their hydrogens (Chothia, 1976). The carbonyl carbon is smaller.
_RADII = {"C": 1.87, "N": 1.65, "O": 1.40, "S": 1.85}
_CARBONYL, _OTHER, _PROBE = 1.76, 1.80, 1.4
_STUB = ("N", "CA", "C", "CB", "OXT", *CARBONYL_OXYGENS)


def annotate(structure: Structure) -> dict[str, Floats]:
    """Each of `ANNOTATIONS`, shape (n,), with NaN for what the file cannot give."""
    atoms, alphas, count = structure.records, structure.alphas, len(structure.alphas)
    owner, element = structure.owner, atoms.element
    heavy = in_first_conformer(atoms) & ~np.isin(element, ("H", "D"))
    own = heavy & (owner >= 0)

    def placed(*names: str) -> Floats:
        points = np.full((count, 3), np.nan)
        rows = np.flatnonzero(own & np.isin(atoms.name, names))[::-1]
        points[owner[rows]] = atoms.positions[rows]
        return points

    ca = placed("CA")
    ca = np.where(np.isnan(ca), structure.positions, ca)
    proline = structure.residue_name == "PRO"
    n, c, o = placed("N"), placed("C"), placed(*CARBONYL_OXYGENS)
    order, _ = trace_chains(structure.positions, structure.chain, structure.residue_number)
    backbone = Backbone(n[order], ca[order], c[order], o[order], proline[order])
    codes, phi, psi = np.array([secondary_structure(backbone), *phi_psi(backbone)])[
        :, np.argsort(order)
    ]
    occupancy = atoms.occupancy[alphas]
    columns = {
        "residue_type": np.array([residue_type(name) for name in structure.residue_name]),
        "secondary_structure": codes,
        "phi": phi,
        "psi": psi,
        # Simulation programs write zero throughout.
        "occupancy": occupancy if (occupancy > 0).any() else np.full(count, np.nan),
    }

    side_chain = np.bincount(owner[own & ~np.isin(atoms.name, _STUB)], minlength=count) > 0
    full = _has_all_atoms(structure, np.isfinite(n[:, 0]), side_chain)
    if full.any():
        radii = np.array([_RADII.get(symbol, _OTHER) for symbol in element[own]])
        radii[atoms.name[own] == "C"] = _CARBONYL
        areas = accessible_areas(atoms.positions[own], radii + _PROBE)
        counted = heavy & ~atoms.hetero & (own | mapped(is_polymer_unit, atoms.residue_name))
        # A file that has only HETATM records still has a protein.
        counted = counted if (counted & own).any() else own
        packed = _packing(atoms.positions[counted], ca)
        packed["accessible_area"] = np.bincount(owner[own], areas, count).astype(np.float64)
        columns |= {name: np.where(full, values, np.nan) for name, values in packed.items()}
    return {name: columns.get(name, np.full(count, np.nan)) for name in ANNOTATIONS}


def _has_all_atoms(
    structure: Structure, has_backbone: NDArray[np.bool_], has_side_chain: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Residues with a backbone, in chains where most that should have a side chain have one."""
    chain = np.unique(structure.chain, return_inverse=True)[1]
    expected = ~np.isin(structure.residue_name, ("GLY", "ALA"))
    enough = 2 * np.bincount(chain, has_side_chain & expected) >= np.bincount(chain, expected)
    return np.asarray(has_backbone & enough[chain])


def _packing(counted: Floats, centres: Floats) -> dict[str, Floats]:
    """Shares of the `counted` atoms within 3 Å (but for the centre), from 3 to 5, and within 5."""
    tree, total = KDTree(counted), len(counted)
    itself, close, near = (
        tree.query_ball_point(centres, radius, return_length=True) for radius in (1e-6, 3.0, 5.0)
    )
    return {
        "heavy_atoms": np.full(len(centres), float(total)),
        "packing_density_1": (close - itself) / total,
        "packing_density_2": (near - close) / total,
        "packing_density_3": near / total,
    }
