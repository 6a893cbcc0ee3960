"""What the soak test's processes import: a user's set in blocks, short chunks, and aimed kills."""

import numpy as np
import soak_packing

import whl_dask
from whl_dask.store.write import assembly

# So that a few small proteins fill several chunks, which both workers write and versions share.
assembly.CHUNK_ROWS = 64
soak_packing.install()


def _positions(structure):
    return structure.positions


@whl_dask.feature_set(
    revision=1, variables={"reach": "To the farthest residue"}, prepare=_positions, block=16
)
def reaches(positions, residues):
    return {"reach": np.linalg.norm(positions[residues, None] - positions, axis=2).max(axis=1)}
