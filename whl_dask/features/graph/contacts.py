"""Contacts between the atoms of different residues, ligands and other copies."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from whl_dask.features.graph.chains import (
    Indices,
    lengths,
    summed,
)
from whl_dask.features.graph.definition import PARTNERS
from whl_dask.features.graph.elastic import Springs, fluctuations
from whl_dask.features.graph.sites import Sites
from whl_dask.structure.atoms import ION, NUCLEIC_ACID, Atoms
from whl_dask.structure.backbone import CARBONYL_OXYGENS, MAIN_CHAIN, Floats

_CUTOFF = 5.5  # Å
_SPRING = 4.6  # Å, the longest contact that is a spring of the elastic networks
_NOT_METALS = ("C", "N", "O", "S", "P", "F", "Cl", "Br", "I", "Se", "X")


class Contacts:
    """Each pair of an own residue's atom and an atom near it that is not of that residue."""

    def __init__(self, sites: Sites, atoms: Atoms) -> None:
        self._sites, self._atoms, chains = sites, atoms, sites.chains
        own = np.flatnonzero((atoms.copy == 0) & (atoms.residue >= 0))
        pairs = KDTree(atoms.positions[own], balanced_tree=False).sparse_distance_matrix(
            KDTree(atoms.positions, balanced_tree=False), _CUTOFF, output_type="ndarray"
        )
        site = sites.find(atoms.copy, atoms.residue)
        i, j = own[pairs["i"]], pairs["j"]
        kept = site[i] != site[j]
        self._i, self._j, self._distances = i[kept], j[kept], pairs["v"][kept]
        self._residue, self._site = site[self._i], site[self._j]
        self._in_side = ~np.isin(atoms.name, MAIN_CHAIN)

        kinds = [atoms.copy > 0, atoms.kind == NUCLEIC_ACID, atoms.kind == ION, atoms.residue < 0]
        self._partner = np.select(kinds, [3, 6, 5, 4], 2)[self._j]
        theirs = atoms.residue[self._j]
        in_chain = (self._partner == 2) & (
            chains.molecule[theirs] == chains.molecule[self._residue]
        )
        self._steps = np.where(
            in_chain, np.abs(chains.rank[theirs] - chains.rank[self._residue]), 99
        )
        self._partner[in_chain] = self._steps[in_chain] > 4
        # Smooth steps, so that rounding a coordinate changes no value by much.
        self._touch = np.square(self._closer(_CUTOFF, 3.0)) * (self._steps > 1)
        self._hydrogen_bond = self._between("N", "O") * self._closer(3.6, 3.0) * (self._steps > 1)
        self._apolar = self._between("C", "S", "Se") * self._touch

    def edges(self) -> dict[str, Floats]:
        """What touches between each residue and its neighbours, each of shape (n, NEIGHBOURS)."""
        neighbours, sites = self._sites.neighbours, len(self._sites.positions)
        keys = (np.arange(len(neighbours))[:, None] * (sites + 1) + neighbours + 1).ravel()
        order = np.argsort(keys)
        wanted = self._residue * (sites + 1) + self._site + 1
        slot = order[np.searchsorted(keys[order], wanted).clip(0, len(keys) - 1)]
        slot[(keys[slot] != wanted) | (self._site < 0)] = len(keys)
        parts = 2 * self._in_side[self._i] + self._in_side[self._j]
        sums = np.bincount(4 * slot + parts, self._touch, 4 * len(keys) + 4).reshape(-1, 4).T
        columns = dict(zip(("main_main", "main_side", "side_main", "side_side"), sums, strict=True))
        for name, weights in (("hydrogen_bonds", self._hydrogen_bond), ("apolar", self._apolar)):
            columns[name] = np.bincount(slot, weights, len(keys) + 1)
        return {name: np.log1p(v[:-1]).reshape(neighbours.shape) for name, v in columns.items()}

    def packing(self) -> dict[str, Floats]:
        """What each residue's atoms touch, and how firmly that holds the residue."""
        atoms, i, j, residue = self._atoms, self._i, self._j, self._residue
        count, kinds = len(self._sites.chains), len(PARTNERS)
        keys = (2 * residue + self._in_side[i]) * kinds + self._partner
        names = [f"{part}_{partner}" for part in ("main", "side") for partner in PARTNERS]
        totals = np.bincount(keys, self._touch, 2 * kinds * count).reshape(count, -1).T
        sums: dict[str, NDArray[Any]] = dict(zip(names, totals, strict=True))

        is_own = (atoms.copy == 0) & (atoms.residue >= 0)
        parts = {"n": atoms.name == "N", "ca": atoms.name == "CA", "cb": atoms.name == "CB"}
        parts |= {"o": np.isin(atoms.name, CARBONYL_OXYGENS), "side": self._in_side}
        touch, bonds = (np.bincount(i, v, len(atoms)) for v in (self._touch, self._hydrogen_bond))
        for part, is_part in parts.items():
            rows = np.flatnonzero(is_part & is_own)
            number = np.maximum(np.bincount(atoms.residue[rows], minlength=count), 1)
            sums[f"around_{part}"] = np.bincount(atoms.residue[rows], touch[rows], count) / number
            if part in ("n", "o", "side"):
                sums[f"hydrogen_bonds_{part}"] = np.bincount(
                    atoms.residue[rows], bonds[rows], count
                )
        is_metal = ~np.isin(atoms.element, _NOT_METALS)
        link = self._closer(2.5, 2.2) * ~is_metal[j] * (self._steps > 1)
        bound = self._closer(3.0, 2.6) * is_metal[j]
        for name, weights in (("apolar", self._apolar), ("cross_links", link), ("metals", bound)):
            sums[name] = np.bincount(residue, weights, count)
        sums["hydrogen_bonds_copies"] = np.bincount(
            residue, self._hydrogen_bond * (self._partner == 3), count
        )
        columns = {name: np.log1p(values) for name, values in sums.items()}

        near = np.flatnonzero(self._distances < _SPRING)
        points = atoms.positions[i[near]]
        directions = (atoms.positions[j[near]] - points) / self._distances[near, None].clip(1)
        pull = summed(residue[near], self._touch[near, None] * directions, count)
        columns["lopsided"] = lengths(pull) / (totals.sum(axis=0) + 0.5)
        stiffness = self._closer(_SPRING, 3.4) * np.where(self._steps > 1, 1, 0.3)
        stiffness += 2 * self._hydrogen_bond + 5 * (link + bound)
        holder = self._holders(is_own)[j[near]]
        stiffness = stiffness[near] * (holder != residue[near])
        springs = Springs(residue[near], holder, points, directions, stiffness, is_own[j[near]])
        return columns | fluctuations(self._sites.chains, springs)

    def _holders(self, is_own: NDArray[np.bool_]) -> Indices:
        """The residue that each atom moves with: for a ligand the nearest, and -1 in a copy."""
        atoms = self._atoms
        holders = np.where(is_own, atoms.residue, -1)
        loose = np.flatnonzero((atoms.copy == 0) & ~is_own)
        holders[loose] = KDTree(self._sites.chains.positions).query(atoms.positions[loose])[1]
        return holders

    def _closer(self, none: float, full: float) -> Floats:
        return np.asarray(((none - self._distances) / (none - full)).clip(0, 1))

    def _between(self, *elements: str) -> Floats:
        is_one = np.isin(self._atoms.element, elements)
        return np.asarray(is_one[self._i] & is_one[self._j])
