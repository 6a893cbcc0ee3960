"""One atom's spectrum from the tuned solvers: on the whole manifold, or with a far field."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from whl_dask.errors import ParameterError
from whl_dask.features.whl.cubes import MASS_POWERS, CubeComplex, Floats, weight_sources
from whl_dask.features.whl.parameters import TOLERANCES, Parameters
from whl_dask.features.whl.weights import PatchPoints, arrange_samples, cell_values
from whl_dask.solver.exact.full_graph import WholeSolver
from whl_dask.solver.exact.graph import Weights, arrange
from whl_dask.solver.fast.farfield import FarField
from whl_dask.solver.fast.reduced import zone_eigenvalues
from whl_dask.solver.fast.zone import Zone, choose_zone
from whl_dask.solver.kernels.tiles import Indices, Workspace

_MAX_LOG_MASS = 40  # beyond this, squares of masses and shifts leave the range of float32
_HEAVY = 0.75  # a zone that ends at a greater f must often be solved again, wider


@dataclass(frozen=True)
class PatchModel:
    """A protein's manifold as a graph of cubes, in one patch for each residue."""

    positions: Floats
    parameters: Parameters
    whole: WholeSolver
    samples: PatchPoints

    @classmethod
    def of(cls, manifold: CubeComplex, positions: Floats, parameters: Parameters) -> "PatchModel":
        """Give each cube to its nearest atom, and order the cubes for elimination."""
        _, nearest = KDTree(positions).query(manifold.cube_means @ manifold.points)
        graph, cubes, faces = arrange(manifold.face_cubes, manifold.component, nearest)
        samples = arrange_samples(manifold, graph, cubes, faces)
        return cls(positions, parameters, WholeSolver.of(graph), samples)

    def exact(self, atom: int, work: Workspace) -> Floats:
        """The spectrum with every cube as an unknown."""
        weights = self._weights(atom, np.arange(self.whole.graph.patches, dtype=np.int32), work)
        return self.whole.eigenvalues(weights, self.parameters.modes, TOLERANCES["exact"], work)

    def strength(self, atom: int, level: float) -> Floats:
        """f at each patch's centre. It may be left at zero where it is below ``level``."""
        centres, heights = weight_sources(self.positions, atom, self.parameters)
        width, origins = self.parameters.weight_width, self.samples.origins
        faintest = min(1e-4, level)
        reach = self.parameters.weight_cutoff + width * np.sqrt(np.log(heights.sum() / faintest))
        close = np.flatnonzero(cdist(self.positions[atom, None], origins) < reach)
        strength = np.zeros(len(origins))
        squared = cdist(origins[close], centres, "sqeuclidean")
        strength[close] = np.exp(-squared / width**2) @ heights
        return strength

    def zone(self, atom: int, level: float, field: FarField) -> Zone:
        """The zone whose near patches include those where f is ``level`` times its peak."""
        strength, graph = self.strength(atom, level), self.whole.graph
        power = MASS_POWERS[self.parameters.mass] - 1
        slowness = np.exp(np.minimum(power * strength, _MAX_LOG_MASS))
        count, level = self.parameters.modes, min(level, _HEAVY / strength.max(initial=0.1))
        return choose_zone(graph, field, count, strength, slowness, level)

    def zoned(
        self, atom: int, zone: Zone, field: FarField, fineness: float, work: Workspace
    ) -> tuple[Floats, Floats]:
        """The spectrum and its estimated errors, with only the zone's near cubes as unknowns."""
        weights, count = self._weights(atom, zone.patches, work), self.parameters.modes
        return zone_eigenvalues(self.whole.graph, field, zone, weights, count, fineness, work)

    def _weights(self, atom: int, patches: Indices, work: Workspace) -> Weights:
        sources = weight_sources(self.positions, atom, self.parameters)
        width, power = self.parameters.weight_width, MASS_POWERS[self.parameters.mass]
        cubes, faces = cell_values(self.samples, self.whole.graph, patches, sources, width, work)
        if power * cubes.max() > _MAX_LOG_MASS:
            raise ParameterError(
                f"the weight f of atom {atom} reaches {cubes.max():.0f}, and the limit is "
                f"{_MAX_LOG_MASS // power}: atoms overlap, or weight_decay is too large"
            )
        cubes *= power
        return Weights(np.exp(faces, out=faces), np.exp(cubes, out=cubes))
