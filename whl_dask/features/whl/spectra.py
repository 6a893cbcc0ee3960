"""Spectra of a protein's atoms: the work done once per protein, and the work for each atom."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from threadpoolctl import threadpool_limits

from whl_dask.errors import ParameterError
from whl_dask.features.whl.cubes import CubeComplex, Floats, build_manifold
from whl_dask.features.whl.parameters import Parameters
from whl_dask.features.whl.reference import reference_spectrum

if TYPE_CHECKING:
    import xarray

    from whl_dask.features.whl.patch_model import PatchModel
    from whl_dask.features.whl.zone_planning import Shortcut

_BLOCK = 32  # atoms in a task: seconds of work, against milliseconds to schedule and store it


@dataclasses.dataclass(frozen=True)
class Prepared:
    """What all atoms of one protein share. Only the `reference` solver keeps the manifold."""

    positions: Floats
    parameters: Parameters
    betti0: int
    cubes: int
    faces: int
    model: "CubeComplex | PatchModel"
    shortcut: "Shortcut | None" = None

    def __sizeof__(self) -> int:
        """The bytes in its arrays, by which a scheduler judges what moving it costs."""
        return _bytes(self)


def prepare(positions: Floats, parameters: Parameters) -> Prepared:
    """Do the work that is needed once per protein."""
    manifold = build_manifold(positions, parameters)
    cubes, faces = manifold.differential.shape
    facts = positions, parameters, manifold.betti0, cubes, faces
    if parameters.solver == "reference":
        return Prepared(*facts, manifold)

    # Imported here, so that a client that only plans the work never loads Numba.
    from whl_dask.features.whl.patch_model import PatchModel
    from whl_dask.features.whl.zone_planning import find_shortcut

    model = PatchModel.of(manifold, positions, parameters)
    del manifold
    return Prepared(*facts, model, find_shortcut(model) if parameters.solver == "fast" else None)


def solve(prepared: Prepared, atoms: Sequence[int]) -> Floats:
    """Eigenvalues of the given atoms, shape (atoms, modes); NaN where there are no more.

    An atom's values do not depend on which others are solved with it.
    """
    spectrum = _solver(prepared)
    table = np.full((len(atoms), prepared.parameters.modes), np.nan)
    for row, atom in zip(table, atoms, strict=True):
        values = spectrum(atom)
        row[: len(values)] = values
    return table


def atom_blocks(n_atoms: int) -> list[range]:
    """Split a protein's atoms into even blocks that are worth one task each."""
    count = -(-n_atoms // _BLOCK)
    edges = [n_atoms * index // count for index in range(count)] + [n_atoms]
    return [range(start, stop) for start, stop in pairwise(edges)]


def spectra(
    positions: ArrayLike,
    atoms: Iterable[int] | None = None,
    modes: int = 150,
    mass: str = "identity",
    solver: str = "fast",
    **constants: float,
) -> "xarray.Dataset":
    """The weighted Laplacian spectra of a protein's atoms, computed in the calling process.

    Parameters
    ----------
    positions
        Cα coordinates in ångström, shape (n, 3).
    atoms
        Indices of the atoms to solve, counted from 0. By default, all of them.
    modes, mass, solver, **constants
        The fields of `Parameters`. The set-up of ``fast`` costs as much as about ten atoms by
        ``exact``, so choose ``exact`` for fewer than that.

    Returns
    -------
    xarray.Dataset
        ``eigenvalue`` (atom, mode) and ``betti0`` (atom). The attributes hold the parameters,
        the solver's ``tolerance``, and the manifold's numbers of ``cubes`` and ``faces``.
    """
    import xarray

    known = [field.name for field in dataclasses.fields(Parameters)]
    for name in constants.keys() - known:
        raise ParameterError(f"there is no parameter {name!r}; there are {', '.join(known)}")
    parameters = Parameters(modes=modes, mass=mass, solver=solver, **constants)
    points = _checked_positions(positions)
    indices = _checked_atoms(atoms, len(points))
    with threadpool_limits(1):  # as on a worker, so that the values are those of a store
        prepared = prepare(points, parameters)
        table = solve(prepared, indices.tolist())
    facts = {"tolerance": parameters.tolerance, "cubes": prepared.cubes, "faces": prepared.faces}
    return xarray.Dataset(
        {
            "eigenvalue": (("atom", "mode"), table),
            "betti0": ("atom", np.full(len(indices), prepared.betti0)),
        },
        coords={"atom": indices, "mode": np.arange(1, parameters.modes + 1)},
        attrs=dataclasses.asdict(parameters) | facts,
    )


def _solver(prepared: Prepared) -> Callable[[int], Floats]:
    model, shortcut = prepared.model, prepared.shortcut
    if isinstance(model, CubeComplex):
        return lambda atom: reference_spectrum(model, prepared.positions, atom, prepared.parameters)
    from whl_dask.solver.kernels.tiles import Workspace

    work = Workspace()
    if shortcut is None:
        return lambda atom: model.exact(atom, work)
    return lambda atom: shortcut.spectrum(model, atom, work)


def _checked_positions(positions: ArrayLike) -> Floats:
    try:
        points = np.array(positions, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ParameterError("positions must be an array of numbers, shape (n, 3)") from error
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise ParameterError(f"positions must have shape (n, 3) with n ≥ 1, not {points.shape}")
    if not np.isfinite(points).all():
        raise ParameterError("positions must be finite")
    return points


def _checked_atoms(atoms: Iterable[int] | None, count: int) -> NDArray[np.intp]:
    if atoms is None:
        return np.arange(count)
    indices = np.array(list(atoms)) if isinstance(atoms, Iterable) else np.array(atoms)
    if indices.ndim != 1 or (len(indices) and indices.dtype.kind not in "iu"):
        raise ParameterError("atoms must be a list of whole numbers")
    for index in indices[(indices < 0) | (indices >= count)]:
        raise ParameterError(f"there is no atom {index}: they are numbered 0 to {count - 1}")
    return indices.astype(np.intp)


def _bytes(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, sparse.csr_array):
        return _bytes((value.data, value.indices, value.indptr))
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        value = tuple(value.values())
    return sum(map(_bytes, value)) if isinstance(value, tuple) else 0
