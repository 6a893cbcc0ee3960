"""Each kernel against its NumPy form."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from whl_dask.solver.exact.cholesky import factorise
from whl_dask.solver.exact.pattern import analyse
from whl_dask.solver.exact.ritz import band_ritz
from whl_dask.solver.exact.triangular import backward, forward, reach
from whl_dask.solver.fast.farfield import LowRank
from whl_dask.solver.fast.gram import weighted_gram
from whl_dask.solver.fast.shapes import NO_ROWS, Shapes, expand, orthonormalise, project
from whl_dask.solver.fast.zone import Zone
from whl_dask.solver.kernels import cpu, tiles
from whl_dask.solver.kernels.tiles import Workspace, from_tiles, to_tiles

FOLDER, CHOSEN = (
    str(Path(__file__).parent),
    "products or the_factor or estimate_follows or local_combinations",
)


def normal(random, *shape):
    return random.standard_normal(shape, dtype=np.float32)


@pytest.mark.parametrize("rows", [1, 37, 301, 7000])
def test_products_of_tiles(random, rows):
    left, right, small = normal(random, rows, 48), normal(random, rows, 32), normal(random, 48, 32)
    product = from_tiles(tiles.inner(to_tiles(left), to_tiles(right)))
    assert_allclose(product, left.T @ right, atol=2e-5 * rows**0.5)
    out = to_tiles(right)
    tiles.add_product(out, to_tiles(left), to_tiles(small))
    assert_allclose(from_tiles(out), right + left @ small, atol=1e-4)


def test_a_symmetric_product_fills_the_upper_tiles(random):
    matrix, out = normal(random, 50, 48), np.zeros((3, 48, 16), "f4")
    tiles.add_inner(out, to_tiles(matrix), to_tiles(matrix), True)
    assert_allclose(np.triu(from_tiles(out)), np.triu(matrix.T @ matrix), atol=1e-4)


def test_kernels_on_one_block(random):
    block, small, factors = normal(random, 21, 16), normal(random, 16, 16), normal(random, 21)
    rows, out = random.integers(21, size=21, dtype=np.int32), np.empty_like(block)
    tiles.gather_rows(out, block, rows, factors)
    assert_allclose(out, factors[:, None] * block[rows])
    expected = out + np.eye(21)[rows].T * factors @ block
    tiles.scatter_rows(out, block, rows, factors)
    assert_allclose(out, expected, atol=1e-5)
    changed = block.copy()
    tiles.transform(changed, 2, 21, small, 0)
    assert_allclose(changed, np.r_[block[:2], block[2:] @ small], atol=1e-5)


@pytest.mark.parametrize("room", [0, 10])
def test_the_pattern_is_that_of_a_dense_factor(random, boxes, laplacian, monkeypatch, room):
    monkeypatch.setattr("whl_dask.solver.exact.pattern._ENTRIES", room)
    graph, _ = boxes((8, 6, 4), (4, 2, 2))
    edges = random.permutation(graph.size).astype(np.int32)[graph.edges]
    matrix = laplacian(edges, np.ones(len(edges)), graph.size).toarray() + np.eye(graph.size)
    filled, pattern = np.linalg.cholesky(matrix) != 0, analyse(edges, graph.size)
    for panel, rows in enumerate(np.split(pattern.rows, pattern.starts[1:-1])):
        assert rows.tolist() == np.flatnonzero(filled[:, 16 * panel :][:, :16].any(1)).tolist()
    assert np.array_equal(pattern.rows[pattern.slots // 16], edges.max(axis=1))


@pytest.mark.parametrize("ground", [1.0, 1e-7])
def test_the_factor_solves_however_weak_the_ground(random, boxes, laplacian, ground):
    graph, _ = boxes((9, 5, 4), (3, 3, 3), (1, 1, 2))
    edges, size = graph.rank[graph.edges], graph.size
    conductance = np.exp(2 * normal(random, len(edges)))
    grounds = np.float32(ground) * np.exp(normal(random, size))
    pattern = analyse(edges, size)
    factor = factorise(pattern, conductance, grounds, Workspace())
    block = random.random((pattern.size, 16), dtype=np.float32)
    matrix = laplacian(edges, conductance, size).toarray() + np.diag(grounds.astype(float))
    expected = np.linalg.solve(matrix, block[:size])
    forward(*factor, block)
    backward(*factor, block)
    assert_allclose(block[:size], expected, rtol=2e-5)


def test_a_solve_may_skip_the_strips_that_it_cannot_reach(random, boxes, unit_weights):
    graph, _ = boxes((40, 8, 8))  # many strips, even at the width that AVX-512 gives them
    pattern = analyse(graph.rank[graph.edges], graph.size)
    factor = factorise(pattern, *unit_weights(graph), Workspace())
    nodes, whole = np.array([3, 200], np.int32), np.zeros((pattern.size, 16), "f4")
    whole[nodes] = normal(random, 2, 16)
    part, strips = whole.copy(), reach(factor, nodes)
    forward(*factor, whole)
    forward(*factor._replace(strips=strips), part)
    assert len(strips) < len(factor.strips) / 2
    assert np.array_equal(part, whole)


@pytest.mark.parametrize("size", [32, 208])
def test_ritz_values_and_residuals_of_a_band_matrix(random, size):
    band = np.triu(np.tril(random.standard_normal((size + 16,) * 2)), -16)
    band += np.tril(band, -1).T
    values, vectors = linalg.eigh(band[:size, :size])
    other = random.standard_normal((size, 32))
    found, images = band_ritz(band, size, 20, to_tiles(other))
    assert_allclose(found, values[::-1][:20], atol=1e-4)
    expected = (np.r_[band[size:, :size], other.T] @ vectors)[:, ::-1][:, :20]
    assert_allclose(np.abs(images), np.abs(expected), atol=2e-2)


def test_orthonormalise_is_qr_and_drops_what_has_no_room(random):
    values, starts = normal(random, 45, 16), np.array([0, 40, 45], np.int32)
    factors = [np.linalg.qr(block) for block in np.split(values, [40])]
    orthonormalise(starts, values, 1e-35)
    for block, (q, r) in zip(np.split(values, [40]), factors, strict=True):
        assert_allclose(block[:, : len(block)], q * np.sign(np.diagonal(r)), atol=1e-5)
        assert not block[:, len(block) :].any()


def test_products_with_shapes_of_mixed_ranks(random):
    starts, places = np.array([[0, 20, 20, 33, 60], [0, 4, 20, 28, 44]], np.int32)
    values, (rows, minus) = normal(random, 60, 16), random.integers(70, size=(2, 60), dtype="i4")
    values[:20, 4:] = values[20:33, 8:] = 0
    dense = linalg.block_diag(values[:20, :4], values[:0], values[20:33, :8], values[33:])
    shapes, pick = Shapes(starts, places, values, rows), np.eye(70)
    block, amounts = normal(random, 70, 16), normal(random, 44, 16)
    expected = block + pick[rows].T @ dense @ amounts
    expand(*shapes, amounts, block)
    assert_allclose(block, expected, atol=1e-4)
    project(*shapes, NO_ROWS, block, amounts)
    assert_allclose(amounts, dense.T @ block[rows], atol=1e-4)
    project(*shapes, minus, block, amounts)
    assert_allclose(amounts, dense.T @ (block[rows] - block[minus]), atol=1e-4)


@pytest.mark.parametrize("on_edges", [False, True])
def test_weighted_products_of_low_rank_patches(random, on_edges):
    starts, probe = np.arange(0, 1001, 20, dtype=np.int32), normal(random, 2, 1000, 16)
    ends = random.integers(1000, size=(1000 * on_edges, 2), dtype=np.int32)
    met = from_tiles(probe[:, ends[:, 0]] - probe[:, ends[:, 1]] if on_edges else probe)
    shapes, met = np.linalg.qr(normal(random, 50, 20, 16))[0], met.reshape(50, 20, 32)
    patches, ranks = np.arange(2, 50, dtype=np.int32), np.tile(np.array([4, 16, 8, 4], "i4"), 12)
    places = np.append(0, ranks.cumsum()).astype(np.int32)
    own = [shapes[patch, :, :rank] for patch, rank in zip(patches, ranks, strict=True)]
    basis, met = linalg.block_diag(*own), met[2:].reshape(-1, 32)
    loadings, padding = normal(random, places[-1], 48), ((0, 16), (0, 0))
    amounts = (to_tiles(np.pad(part, padding)) for part in (loadings, basis.T @ met))
    matrix = LowRank(shapes.reshape(-1, 16), *amounts, None)
    zone = Zone(patches, patches % 3 == 1, places, None, None, 0.0, None)
    weights, out = normal(random, 48, 20), np.zeros((5, 48, 16), "f4")
    weighted_gram(out, matrix, starts, ends, probe, zone, weights.ravel(), Workspace())

    weights[zone.near], rows = -1, basis @ loadings
    expected = rows.T * weights.ravel() @ np.c_[rows, met]
    assert_allclose(np.triu(from_tiles(out)), np.triu(expected), atol=2e-3)


@pytest.mark.parametrize("band", [4, 16])
@pytest.mark.slow
def test_kernels_for_other_processors(tmp_path, band):
    """Both layouts of registers, compiled for a processor with no vector extensions."""
    script = (
        "import sys, pytest, whl_dask.solver.kernels.cpu as cpu\n"
        "assert cpu.BAND == 4\n"
        f"cpu.BAND = {band}\n"
        f"sys.exit(pytest.main([{FOLDER!r}, '-k', {CHOSEN!r}, '-n', '0']))"
    )
    if band == cpu.BAND == 16:
        pytest.skip("this processor has AVX-512, so the other tests have run that layout")
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | settings, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "12 passed" in result.stdout
