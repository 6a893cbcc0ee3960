"""The Cα atoms of a context, its other copies included: who is whose neighbour, and where."""

import numpy as np
from scipy.spatial import KDTree

from whl_dask.features.graph.chains import Chains, Indices, lengths, picked, summed, unit
from whl_dask.features.graph.definition import NEIGHBOURS, WIDTHS
from whl_dask.features.graph.elastic import Springs, fluctuations
from whl_dask.structure.atoms import Atoms
from whl_dask.structure.backbone import Floats

#: In ångström. No atom of another copy that is further from the own atoms plays a part.
REACH = 14.0
#: A neighbour is no further than this, so that the residues bonded to it are within reach too.
_LONGEST_EDGE = 9.5


class Sites:
    """The own residues, followed by those of the other copies.

    Attributes
    ----------
    positions : ndarray, shape (sites, 3)
    residue : ndarray, shape (sites,)
        The own residue that each is, or is a copy of.
    neighbours : ndarray, shape (n, NEIGHBOURS)
        The sites nearest to each own residue, from the nearest on, and then -1.
    """

    def __init__(self, chains: Chains, atoms: Atoms) -> None:
        self.chains, count = chains, len(chains)
        rows = np.flatnonzero((atoms.copy > 0) & (atoms.residue >= 0) & (atoms.name == "CA"))
        keys, first = np.unique(atoms.copy[rows] * count + atoms.residue[rows], return_index=True)
        self._keys = np.append(np.arange(count), keys)
        self.copy, self.residue = np.divmod(self._keys, count)
        self.positions = np.concatenate([chains.positions, atoms.positions[rows[first]]])
        self._tree = KDTree(self.positions)
        found = self._tree.query(
            chains.positions, NEIGHBOURS + 1, distance_upper_bound=_LONGEST_EDGE
        )[1]
        self.neighbours = np.where(found < len(self.positions), found, -1)[:, 1:]
        before, after = (
            picked(self.positions, self.find(self.copy, links[self.residue]))
            for links in (chains.previous, chains.next)
        )
        arriving, leaving = unit(self.positions - before), unit(after - self.positions)
        outward, along = unit(arriving - leaving), unit(arriving + leaving)
        self._frames = np.stack([outward, along, np.cross(along, outward)], axis=1)

    def find(self, copy: Indices, residue: Indices) -> Indices:
        """The site of a residue in a copy, or -1."""
        keys = copy * len(self.chains) + residue
        places = np.searchsorted(self._keys, keys).clip(0, len(self._keys) - 1)
        return np.where((self._keys[places] == keys) & (residue >= 0), places, -1)

    def edges(self) -> dict[str, Floats]:
        """Where each neighbour lies and how it is turned, each of shape (n, NEIGHBOURS)."""
        chains, others = self.chains, self.neighbours
        own, theirs = self._frames[: len(chains), None], self._frames[others]
        offsets = (self.positions[others] - chains.positions[:, None])[:, :, None]
        columns = {"distance": lengths(offsets[:, :, 0])}
        products = {"to": own * offsets, "from": -theirs * offsets, "parallel": own * theirs}
        for name, product in products.items():
            for axis, values in zip("xyz", np.moveaxis(product.sum(axis=3), 2, 0), strict=True):
                columns[f"{name}_{axis}"] = values
        residue, is_copy = self.residue[others], self.copy[others] > 0
        in_chain = (chains.molecule[residue] == chains.molecule[:, None]) & ~is_copy
        steps = chains.rank[residue] - chains.rank[:, None]
        return columns | {"separation": np.where(in_chain, steps, 0), "copy": is_copy * 1.0}

    def packing(self) -> dict[str, Floats]:
        """How many Cα atoms surround each residue, of whose, and how firmly they hold it."""
        chains, count = self.chains, len(self.chains)
        pairs = KDTree(chains.positions).sparse_distance_matrix(
            self._tree, REACH, output_type="ndarray"
        )
        pairs = pairs[pairs["i"] != pairs["j"]]
        i, j, distances = (np.ascontiguousarray(pairs[name]) for name in "ijv")
        directions = (self.positions[j] - self.positions[i]) / np.maximum(distances, 1)[:, None]
        residue, is_copy = self.residue[j], j >= count
        is_far = np.abs(chains.rank[residue] - chains.rank[i]) > 4
        partner = np.select(
            [is_copy, chains.molecule[residue] != chains.molecule[i], is_far], [3, 2, 1]
        )
        outward = np.einsum("pk,pk->p", directions, self._frames[i, 0]).clip(0)

        columns: dict[str, Floats] = {}
        for width in WIDTHS:
            weights = _fading(distances, min(1.5 * width, REACH), width)
            sums = np.bincount(4 * i + partner, weights, 4 * count).reshape(count, 4).T
            total = sums.sum(axis=0)
            pull = lengths(summed(i, weights[:, None] * directions, count))
            columns |= {
                f"all_{width}": np.log1p(total),
                f"far_{width}": np.log1p(sums[1]),
                f"other_chains_{width}": np.log1p(sums[2]),
                f"copies_{width}": np.log1p(sums[3]),
                f"outward_{width}": np.log1p(np.bincount(i, weights * outward, count)),
                f"lopsided_{width}": pull / (total + 0.5),
            }
        near = distances < 11
        stiffness = _fading(distances[near], 11, 8)
        springs = Springs(
            i[near],
            np.where(is_copy, -1, j)[near],
            self.positions[i[near]],
            directions[near],
            stiffness,
            ~is_copy[near],
        )
        return columns | fluctuations(chains, springs)


def _fading(distances: Floats, cutoff: float, width: float) -> Floats:
    """A Gaussian that is lowered to reach zero at the cutoff, so that no value ever jumps."""
    floor = np.exp(-((cutoff / width) ** 2))
    return np.asarray((np.exp(-np.square(distances / width)) - floor).clip(0) / (1 - floor))
