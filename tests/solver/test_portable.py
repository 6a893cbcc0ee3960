"""What stands in for the libraries that have no wheel on some platforms."""

import sys

import numpy as np
import pytest
from scipy import sparse

from whl_dask.solver.exact.dissection import dissect
from whl_dask.solver.exact.pattern import analyse
from whl_dask.solver.general.aggregation import aggregate


def random_graph(seed, size=400):
    """It has isolated nodes, and several components."""
    ends = np.random.default_rng(seed).integers(size, size=(2, size // 2 * (1 + seed)))
    links = sparse.csr_array((np.ones(ends.shape[1]), ends.astype(np.int32)), shape=(size, size))
    return sparse.csr_array(links + links.T)


@pytest.mark.parametrize("seed", range(5))
def test_the_aggregates_are_those_of_pyamg(seed):
    theirs = pytest.importorskip("pyamg.aggregation.aggregate").standard_aggregation
    matrix = sparse.csr_array(random_graph(seed) + sparse.eye_array(400))
    (membership, roots), (expected, expected_roots) = aggregate(matrix), theirs(matrix)
    assert membership.toarray().tolist() == expected.toarray().tolist()
    assert roots.tolist() == expected_roots.tolist()


@pytest.mark.parametrize(
    "matrix", [*map(random_graph, range(5)), sparse.csr_array(np.ones((30, 30)))]
)
def test_the_dissection_orders_any_graph(matrix):
    places = dissect(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32))
    assert sorted(places) == list(range(matrix.shape[0]))


def test_its_factor_is_about_as_small_as_that_of_metis(boxes, monkeypatch):
    def entries():
        graph, _ = boxes((30, 20, 12), (9, 9, 9))
        return len(analyse(graph.rank[graph.edges], graph.size).rows)

    pytest.importorskip("pymetis")
    with_metis = entries()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert with_metis != entries() < 1.25 * with_metis
