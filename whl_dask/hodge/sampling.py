"""Level sets on the grid, kept only in and just around the shape."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from whl_dask.errors import ParameterError
from whl_dask.hodge.checks import Function, evaluate
from whl_dask.hodge.gaussians import check_size, gaussian_level_set
from whl_dask.hodge.lattice import Keys, Lattice, find, with_neighbours
from whl_dask.hodge.support import Floats, NormalSupport

_CHUNK = 2**18  # points in one call of a user's function
_MAX_POINTS = 2**33
NUDGE = 1e-5
_BRICK = 4


class EmptyShapeError(ParameterError):
    """A level set with no grid vertex inside."""


class LevelSet(Protocol):
    """A level set φ, and the grid whose vertex v lies at ``origin + v * spacing``."""

    @property
    def spacing(self) -> float: ...

    @property
    def origin(self) -> Floats: ...

    @property
    def dual_shift(self) -> float:
        """The ``shift`` at which the tangential support samples it."""

    def box(self, isovalue: float) -> Keys:
        """The first and last vertex, shape (2, m), of a box with room around {φ ≤ isovalue}."""

    def sample(self, shift: float, isovalue: float) -> tuple[Keys, Floats]:
        """The v with φ(v + shift) ≤ isovalue and all their neighbours, and φ − isovalue there."""


def build_support(vertices: Keys, level: Floats, spacing: float) -> NormalSupport:
    """The support, with no boundary crossing nearer to a vertex than 1e-5 of an edge.

    That is the paper's nudge for a distance function, made independent of the level set's scale.
    """
    if not (level <= 0).any():
        raise EmptyShapeError("the shape is empty: no grid vertex lies inside it")
    lattice = Lattice.around(vertices)
    keys = lattice.vertex_keys(vertices)
    order = np.argsort(keys)
    keys, level = keys[order], level[order]
    inside, sizes = level <= 0, np.abs(level)
    cuts = []
    for move in 2 * lattice.steps(1) @ lattice.strides:
        places, found = find(keys, keys + move)
        ends = np.flatnonzero(found & (inside[places] != inside))
        cuts.append([ends, places[ends]])
    own, across = np.concatenate(cuts, axis=1)
    while (sizes[own] < NUDGE * sizes[across]).any():  # a raised value may raise its neighbours
        np.maximum.at(sizes, own, NUDGE * sizes[across])
    level = np.where(inside, -sizes, sizes)
    return NormalSupport(vertices[order], level, spacing, nudge=0)


@dataclass(frozen=True)
class Formula:
    """A function within ``bounds``, of shape (2, m)."""

    dual_shift = 0.5

    function: Function
    bounds: Floats
    spacing: float
    origin: Floats

    def box(self, isovalue: float, shift: float = 0.0) -> Keys:
        low, high = self.bounds / self.spacing - shift
        return np.array([np.floor(low + 1e-9), np.ceil(high - 1e-9)], dtype=np.int64)

    def sample(self, shift: float, isovalue: float) -> tuple[Keys, Floats]:
        def level(points: Floats) -> Floats:
            parts = np.split(points, range(_CHUNK, len(points), _CHUNK))
            return np.concatenate([evaluate("level_set", self.function, p) for p in parts])

        if np.prod(np.ptp(self.bounds, axis=0) / self.spacing + 2) > _MAX_POINTS:
            raise ParameterError(f"a spacing of {self.spacing:g} is too fine for these bounds")
        low, high = self.box(isovalue, shift)
        shape, found = (high - low + 1).tolist(), []
        for start in range(0, math.prod(shape), _CHUNK):
            places = np.arange(start, min(start + _CHUNK, math.prod(shape)))
            vertices = low + np.stack(np.unravel_index(places, shape), axis=1)
            # The outermost vertices are moved onto the bounds, to see if the shape reaches them.
            points = np.clip((vertices + shift) * self.spacing, *self.bounds)
            found.append(vertices[level(points) <= isovalue])
        vertices = np.concatenate(found)
        if not len(vertices):
            return vertices, np.empty(0)
        _check_clear(vertices, low, high, "its bounds: widen them")
        vertices = with_neighbours(vertices)
        values = level((vertices + shift) * self.spacing) - isovalue
        _check_clear(vertices[values <= 0], low, high, "its bounds: widen them")
        return vertices, values


@dataclass(frozen=True)
class Samples:
    """Values at the vertices. They serve as the dual vertices too, so none is interpolated."""

    dual_shift = 0.0

    values: Floats
    spacing: float
    origin: Floats

    def box(self, isovalue: float) -> Keys:
        return np.array([[0] * self.values.ndim, np.subtract(self.values.shape, 1)])

    def sample(self, shift: float, isovalue: float) -> tuple[Keys, Floats]:
        vertices, (low, high) = np.argwhere(self.values <= isovalue), self.box(isovalue)
        _check_clear(vertices, low, high, "the array's edge: pad the array")
        if len(vertices):
            vertices = with_neighbours(vertices)
        return vertices, self.values[tuple(vertices.T)] - isovalue


@dataclass(frozen=True)
class Cloud:
    """φ = distance to the nearest point − radius, or −Σ exp(−(distance / radius)²)."""

    dual_shift = 0.5

    points: Floats
    radius: float
    gaussian: bool
    spacing: float
    origin: Floats

    def box(self, isovalue: float) -> Keys:
        vertices, _ = self.sample(0, isovalue)
        return np.array([vertices.min(axis=0), vertices.max(axis=0)])

    def sample(self, shift: float, isovalue: float) -> tuple[Keys, Floats]:
        points, dimension = self.points - shift * self.spacing, self.points.shape[1]
        if self.gaussian:
            if isovalue >= 0:
                raise ParameterError("the isovalue of a sum of Gaussians must be negative")
            return gaussian_level_set(points, self.radius, -isovalue, self.spacing, diagonals=True)

        radius, tree = self.radius + isovalue, KDTree(points)
        reach = max(math.ceil(radius / self.spacing / _BRICK), 0)
        check_size(((2 * reach + 1) * _BRICK) ** dimension, self.spacing)
        bricks = np.floor(points / self.spacing / _BRICK).astype(np.int64)
        for _ in range(reach + 1):
            bricks = with_neighbours(bricks)
            check_size(len(bricks) * _BRICK**dimension, self.spacing)
        within = np.array(list(product(range(_BRICK), repeat=dimension)))
        found = []
        for some in np.array_split(bricks, len(bricks) * len(within) // _CHUNK + 1):
            vertices = (_BRICK * some[:, None] + within).reshape(-1, dimension)
            limit = max(radius, 0) + self.spacing
            distances, _ = tree.query(vertices * self.spacing, distance_upper_bound=limit)
            found.append(vertices[distances <= radius])
        vertices = np.concatenate(found)
        if len(vertices):
            vertices = with_neighbours(vertices)
        return vertices, tree.query(vertices * self.spacing)[0] - radius


def _check_clear(inside: Keys, low: Keys, high: Keys, edge: str) -> None:
    if ((inside == low) | (inside == high)).any():
        raise ParameterError(f"the shape, where the level set is negative, touches {edge}")
