"""Weighted Hodge Laplacians of 2D and 3D shapes on a Cartesian grid."""

from whl_dask.hodge.constructors import from_array, from_points, manifold
from whl_dask.hodge.operators import Operators
from whl_dask.hodge.shape import Manifold

__all__ = ["Manifold", "Operators", "from_array", "from_points", "manifold"]
