"""Torsion angles, and secondary structure by the hydrogen bonds of Kabsch and Sander (1983)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

Floats = NDArray[np.float64]

#: The codes of the published tables, which come from STRIDE.
PI_HELIX, BRIDGE, HELIX_3_10, ALPHA_HELIX, STRAND, COIL, TURN = range(7)
HELICES, STRANDS = (ALPHA_HELIX, HELIX_3_10, PI_HELIX), (STRAND, BRIDGE)

#: Atom names, with those that force fields give to the oxygens at a chain's end.
CARBONYL_OXYGENS = ("O", "O1", "OT1", "OC1")
MAIN_CHAIN = ("N", "CA", "C", "OXT", "OT2", "O2", "OC2", *CARBONYL_OXYGENS)

_LONGEST_PEPTIDE_BOND = 2.5  # Å
_COUPLING = 0.42 * 0.20 * 332  # kcal Å / mol, between the partial charges of C=O and N–H
_BOND_ENERGY = -0.5  # kcal / mol


@dataclass(frozen=True, eq=False)
class Backbone:
    """The atoms N, Cα, C and O of each residue, shape (n, 3), with NaN for one that is absent."""

    n: Floats
    ca: Floats
    c: Floats
    o: Floats
    proline: NDArray[np.bool_]

    @property
    def follows(self) -> NDArray[np.bool_]:
        """Whether each residue is bonded to the one before it."""
        return np.asarray(_distance(_before(self.c), self.n) < _LONGEST_PEPTIDE_BOND)


def torsion(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """The signed angle about b–c between a and d, in degrees, for arrays of points."""
    first, axis, last = b - a, c - b, d - c
    near, far = np.cross(first, axis), np.cross(axis, last)
    sine = np.linalg.norm(axis, axis=1) * (first * far).sum(axis=1)
    return np.asarray(np.degrees(np.arctan2(sine, (near * far).sum(axis=1))))


def phi_psi(backbone: Backbone) -> tuple[Floats, Floats]:
    """φ and ψ in degrees; NaN at the end of a chain, at a gap, or where an atom is missing."""
    follows, inner = backbone.follows, (backbone.n, backbone.ca, backbone.c)
    phi = torsion(_before(backbone.c), *inner)
    psi = torsion(*inner, np.roll(backbone.n, -1, axis=0))
    return np.where(follows, phi, np.nan), np.where(np.roll(follows, -1), psi, np.nan)


def secondary_structure(backbone: Backbone) -> Floats:
    """One of the seven codes for each residue; NaN where its backbone is incomplete."""
    count = len(backbone.ca)
    bonds, stretch = _hydrogen_bonds(backbone), np.cumsum(~backbone.follows, dtype=np.intp)
    turns = {
        span: {i for i, j in bonds if j == i + span and stretch[i] == stretch[j]}
        for span in (3, 4, 5)
    }
    codes = np.full(count, float(COIL))
    for span, starts in turns.items():
        for start in starts:
            codes[start + 1 : start + span] = TURN

    bridges = _bridges(bonds, stretch)
    for i, j, _ in bridges:
        codes[[i, j]] = BRIDGE
    for i, j, sense in bridges:
        # The next rung of a ladder, directly or across a bulge on one of the two strands.
        for a, b in ((a, b) for a in range(1, 6) for b in range(1, 6) if min(a, b) <= 2):
            if (i + a, j + sense * b, sense) in bridges:
                for first, last in ((i, i + a), sorted((j, j + sense * b))):
                    if stretch[first] == stretch[last]:
                        codes[first : last + 1] = STRAND

    for span, code in ((4, ALPHA_HELIX), (3, HELIX_3_10), (5, PI_HELIX)):
        for start in sorted(turns[span]):
            inside = codes[start : start + span]
            free = code == ALPHA_HELIX or np.isin(inside, (COIL, TURN, code)).all()
            if start - 1 in turns[span] and free:
                inside[:] = code
    complete = np.isfinite(backbone.n + backbone.c + backbone.o).all(axis=1)
    return np.where(complete, codes, np.nan)


def _hydrogen_bonds(backbone: Backbone) -> set[tuple[int, int]]:
    """The pairs (i, j) in which C=O of residue i is bonded to N–H of residue j."""
    pairs = KDTree(backbone.ca).query_pairs(9.0, output_type="ndarray")
    i, j = np.concatenate([pairs, pairs[:, ::-1]]).T
    n, c, o = backbone.n[j], backbone.c[i], backbone.o[i]
    with np.errstate(divide="ignore", invalid="ignore"):
        # The hydrogen lies 1 Å from N, opposite to the oxygen of the same peptide unit.
        away = _before(backbone.c - backbone.o)
        h = n + (away / np.linalg.norm(away, axis=1, keepdims=True))[j]
        energy = _COUPLING * (
            1 / _distance(o, n) + 1 / _distance(c, h) - 1 / _distance(o, h) - 1 / _distance(c, n)
        )
    bonded = (energy < _BOND_ENERGY) & (backbone.follows & ~backbone.proline)[j] & (j != i + 1)
    return set(zip(i[bonded].tolist(), j[bonded].tolist(), strict=True))


def _bridges(bonds: set[tuple[int, int]], stretch: NDArray[np.intp]) -> set[tuple[int, int, int]]:
    """(i, j, sense) with i < j, where sense is 1 for parallel strands and -1 for antiparallel."""
    found = set()
    for a, b in bonds:
        if (b, a + 2) in bonds:
            found.add((a + 1, b, 1))
        if (b, a) in bonds:
            found.add((a, b, -1))
        if (b - 2, a + 2) in bonds:
            found.add((a + 1, b - 1, -1))

    def inner(i: int) -> bool:
        return 0 < i < len(stretch) - 1 and bool(stretch[i - 1] == stretch[i + 1])

    return {
        (min(i, j), max(i, j), sense)
        for i, j, sense in found
        if abs(i - j) > 2 and inner(i) and inner(j)
    }


def _before(points: Floats) -> Floats:
    return np.concatenate([np.full((1, 3), np.nan), points[:-1]])


def _distance(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.linalg.norm(a - b, axis=1))
