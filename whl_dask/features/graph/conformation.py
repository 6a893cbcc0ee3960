"""What a residue is, and the course of its own chain. No other copy plays a part."""

import numpy as np
from numpy.typing import NDArray

from whl_dask.features.graph.chains import (
    Chains,
    lengths,
    picked,
    placed,
    summed,
    unit,
)
from whl_dask.features.graph.definition import SPANS
from whl_dask.structure import backbone
from whl_dask.structure.atoms import Atoms
from whl_dask.structure.backbone import CARBONYL_OXYGENS, MAIN_CHAIN, Backbone, Floats, torsion
from whl_dask.structure.residue_names import LETTERS

_GAMMAS, _DELTAS = ("CG", "CG1", "OG", "OG1", "SG"), ("CD", "CD1", "OD1", "ND1", "SD", "SE")


def of_trace(chains: Chains) -> dict[str, Floats]:
    """Descriptors that need only the Cα atoms."""
    at = {by: picked(chains.positions, chains.step(by)) for by in range(-4, 5)}
    columns = {f"span_{back}_{on}": lengths(at[on] - at[-back]) for back, on in SPANS}
    columns |= _circular("twist_before", torsion(at[-2], at[-1], at[0], at[1]))
    columns |= _circular("twist_after", torsion(at[-1], at[0], at[1], at[2]))
    for part, group in (("chain", chains.molecule), ("stretch", chains.stretch)):
        for end, away in zip(("start", "end"), chains.place_in(group), strict=True):
            columns[f"{part}_{end}_near"] = np.exp(-away / 1.5)
            columns[f"{part}_{end}_far"] = np.exp(-away / 8)
    for part, group in (("chain", chains.molecule), ("whole", 0 * chains.molecule)):
        sizes = np.bincount(group)
        centres = summed(group, chains.positions, len(sizes)) / sizes[:, None]
        squares = lengths(chains.positions - centres[group]) ** 2
        spread = (np.bincount(group, squares) / sizes + 1)[group]
        columns[f"{part}_size"] = np.log(sizes)[group]
        columns[f"{part}_radius"] = np.sqrt((squares + 1) / spread)
        columns[f"{part}_looseness"] = np.log(spread) / 2 - np.log(sizes)[group] / 3
    return columns


def of_atoms(
    chains: Chains, atoms: Atoms, types: Floats
) -> tuple[dict[str, Floats], NDArray[np.bool_]]:
    """Descriptors that need the other atoms, and which residues have those.

    A residue has them if it has a backbone, in a chain where most side chains are there.
    """
    count, order, ca = len(chains), chains.order, chains.positions
    n, c, o, cb, gamma, delta = (
        placed(atoms, count, *names)
        for names in (["N"], ["C"], CARBONYL_OXYGENS, ["CB"], _GAMMAS, _DELTAS)
    )
    is_proline = types == LETTERS.index("P")
    codes = backbone.secondary_structure(
        Backbone(n[order], ca[order], c[order], o[order], is_proline[order])
    )[chains.rank]
    columns = {
        "helix": np.isin(codes, backbone.HELICES) + 0 * codes,
        "strand": np.isin(codes, backbone.STRANDS) + 0 * codes,
        "turn": (codes == backbone.TURN) + 0 * codes,
    }
    c_before, n_after = picked(c, chains.previous), picked(n, chains.next)
    omega = torsion(ca, c, n_after, picked(ca, chains.next))
    chi_1, chi_2 = torsion(n, ca, cb, gamma), torsion(ca, cb, gamma, delta)
    angles = {"phi": torsion(c_before, n, ca, c), "psi": torsion(n, ca, c, n_after)}
    for name, degrees in (angles | {"chi_1": chi_1, "chi_2": chi_2}).items():
        columns |= _circular(name, degrees)
    columns["peptide_twist"] = np.abs(np.sin(np.radians(omega))).clip(0, 0.4)
    columns["chi_1_strain"] = np.abs(np.cos(np.radians(1.5 * chi_1)))
    columns["chi_2_strain"] = np.abs(np.cos(np.radians(1.5 * chi_2)))
    columns["angle_cos"] = (unit(n - ca) * unit(c - ca)).sum(axis=1).clip(-0.55, -0.15)

    in_side = (atoms.residue >= 0) & ~np.isin(atoms.name, MAIN_CHAIN)
    present = np.bincount(atoms.residue[in_side], minlength=count)
    is_long = ~np.isin(types, (LETTERS.index("G"), LETTERS.index("A")))
    with_sides, long = (np.bincount(chains.molecule, v) for v in (is_long & (present > 1), is_long))
    has_backbone = np.isfinite(n + c).all(axis=1)
    return columns, has_backbone & (2 * with_sides >= long)[chains.molecule]


def _circular(name: str, degrees: Floats) -> dict[str, Floats]:
    return {f"{name}_cos": np.cos(np.radians(degrees)), f"{name}_sin": np.sin(np.radians(degrees))}
