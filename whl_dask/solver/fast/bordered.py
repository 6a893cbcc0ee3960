"""The Galerkin problem on a zone's near nodes and the far field's modes beyond them.

With u on the near nodes and the modes' amounts c, the mass is B Bᵀ ⊕ Hᵀ H, and

    K + σ M = [ A   −F ],   Uᵀ U = G − Fᵀ A⁻¹ F,
              [ −Fᵀ  G ]

where A is sparse, G is small and dense, and F acts only through the interface. The operator

    [ Bᵀ A⁻¹ B  0 ] + C Cᵀ,   C = [ Bᵀ A⁻¹ F ] U⁻¹,
    [    0      0 ]               [     H    ]

has the eigenvalues 1 / (λ + σ), and costs one sparse solve.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from whl_dask.errors import ConvergenceError
from whl_dask.solver.exact.cholesky import factorise
from whl_dask.solver.exact.lanczos import Operator
from whl_dask.solver.exact.triangular import Factor, backward, forward, reach
from whl_dask.solver.fast.far_problem import FarProblem
from whl_dask.solver.fast.near_mass import NearMass, random_signs
from whl_dask.solver.fast.shapes import NO_ROWS, expand, project
from whl_dask.solver.fast.zone import NearProblem
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import (
    Singles,
    Workspace,
    add_inner,
    add_product,
    add_triangular_product,
    from_tiles,
    inner,
    scatter_rows,
    to_tiles,
)

# Some combinations of modes nearly vanish outside the near zone, and rounding would give them any
# mass and stiffness. A little of each is added, in a ratio that sends them far up the spectrum.
_FLOOR, _PENALTY = 2e-6, 6e-5


def bordered_operator(
    near: NearProblem,
    mass: NearMass,
    far: FarProblem,
    shift: float,
    barrier: float,
    work: Workspace,
) -> Operator:
    """The operator, on rows that hold the modes and then the columns of B.

    A ``barrier`` adds that much to the eigenvalue of any combination of modes that has no mass.
    """
    interface, masses, tiles = near.interface, near.weights.mass, len(far.trace)
    ground = shift * masses + np.bincount(interface.inside, interface.conductance, len(masses))
    factor = factorise(near.pattern, near.weights.conductance, ground, work)
    modes = tiles * LANES
    rows = modes + mass.loads.places[-1]
    # The columns are the modes, the probe, and a tile that measures the mass that B drops, and a
    # tenth of what the floor adds: enough to give away an eigenvector that has no other mass.
    columns = work.empty("columns", len(far.mass) + 1, rows, LANES)
    schur = work.empty("schur", len(columns), modes, LANES)
    np.multiply(far.mass, np.float32(shift), out=schur[:-1])
    schur[:-1] += far.stiffness
    schur[-1], columns[-1, :modes] = (0.1 * _FLOOR / LANES) ** 0.5 * random_signs()[:modes], 0
    _condense(factor, near, mass, far, columns, schur, work)

    lower, floor = _cholesky(far.mass[:tiles], _FLOOR)
    if barrier:
        root = floor * barrier**0.5 * lapack.strtri(lower, lower=True)[0]
        schur[:tiles] += to_tiles(root.T @ root)
        # This lets the probe count the barrier's effect on the other eigenvalues as an error.
        probes = len(far.probe)
        signs = random_signs()[: probes * modes].reshape(probes, modes, LANES)
        schur[tiles:-1] += root.T @ signs / (probes * LANES) ** 0.5
    stiff, _ = _cholesky(schur[:tiles], _PENALTY * far.eigenvalues + shift * floor)
    inverse = to_tiles(lapack.strtri(stiff, lower=True, overwrite_c=True)[0].T, schur[:tiles])
    to_tiles(lower.T, columns[:tiles, :modes])
    solved = blas.strsm(1, lower, from_tiles(far.mass[tiles:]), lower=True)
    to_tiles(solved, columns[tiles:-1, :modes])
    coupling = work.zeros("coupling", len(columns), rows, LANES)
    add_triangular_product(coupling[:tiles], columns[:tiles], inverse)

    # The probe's columns, less what the modes can follow of them, meet an eigenvector's residual.
    followed, defect = work.zeros("followed", *schur[tiles:].shape), coupling[tiles:]
    add_inner(followed, inverse, schur[tiles:], False)
    defect[:] = columns[tiles:]
    add_product(defect, coupling[:tiles], np.negative(followed, out=followed))
    if len(interface.conductance):  # The probe's weights are 1, and the residual lies about here.
        defect[:-1] *= interface.conductance.mean() ** -0.5
    known = np.empty((0, modes + mass.columns, LANES), np.float32)
    return Operator(_applying(factor, mass, coupling, modes, work), known)


def _applying(
    factor: Factor, mass: NearMass, coupling: Singles, modes: int, work: Workspace
) -> Callable[[Singles, Singles], Singles]:
    """The operator's product. ``coupling`` is C and then the defect, as amounts of shapes."""
    kept, tiles = modes + mass.shapes, modes // LANES
    nodal = work.empty("nodal", factor.size, LANES)
    amounts = work.empty("amounts", 1, coupling.shape[1], LANES)
    leading, shaped, rough = amounts[0, :kept], amounts[0, modes:], mass.rough

    def apply(block: Singles, out: Singles) -> Singles:
        near, image = block[modes:], out[modes:]
        leading[:] = block[:kept]
        project(*rough, NO_ROWS, near, shaped)
        products = inner(coupling, amounts)
        amounts.fill(0)
        add_product(amounts, coupling[:tiles], products[:, :modes])
        nodal.fill(0)
        mass.spread(near, nodal)
        forward(*factor, nodal)
        backward(*factor, nodal)
        out[:modes] = 0
        mass.collect(nodal, image)
        out[:kept] += leading
        expand(*rough, shaped, image)
        return products[0, modes:].reshape(-1, LANES, LANES).swapaxes(1, 2)

    return apply


def _condense(
    factor: Factor,
    near: NearProblem,
    mass: NearMass,
    far: FarProblem,
    columns: Singles,
    schur: Singles,
    work: Workspace,
) -> None:
    """Let each mode, and the probe, drive the near zone across the interface.

    The near shapes' response goes into ``columns``, and the flow that it draws into ``schur``.
    """
    interface, tiles, size = near.interface, len(far.trace), factor.size
    conductance, last = interface.conductance, len(columns) - 1
    partial = factor._replace(strips=reach(factor, interface.inside))
    block = work.empty("nodal", size + len(conductance), LANES)  # then the interface's far ends
    beyond = np.arange(size, len(block), dtype=np.int32)
    ends = far.ends._replace(rows=beyond)
    weighted = ends._replace(values=conductance[:, None] * ends.values)
    flows = work.zeros("flows", len(columns), *far.trace.shape[1:])
    for tile in range(len(columns)):
        block.fill(0)
        if tile < tiles:
            expand(*ends, far.trace[tile], block)
        elif tile < last:
            block[size:] = far.probe[tile - tiles]
        else:
            mass.dropped(near.weights.mass, block, work)
        scatter_rows(block, block[size:], interface.inside, conductance)
        forward(*(partial if tile < last else factor), block)
        backward(*factor, block)
        project(*weighted, interface.inside, block, flows[tile])
        project(*mass.loads, NO_ROWS, block, columns[tile, tiles * LANES :])
    add_inner(schur, far.trace, flows, True)


def _cholesky(upper: Singles, extra: Any) -> tuple[Singles, Any]:
    """The lower factor of a matrix given by its upper tiles, and what its diagonal needed."""
    for times in (1, 3):
        matrix = upper.swapaxes(0, 1).copy().reshape(upper.shape[1], -1)
        matrix.reshape(-1)[:: len(matrix) + 1] += times * extra
        lower, failed = lapack.spotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed:
            return lower, times * extra
    raise ConvergenceError("the far field's matrices are not positive definite")
