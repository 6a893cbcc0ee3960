"""The set ``residue_graph``, against exhaustive searches and dense matrices."""

import gemmi
import numpy as np
import pytest
from other_readers import DEMO, as_pdb, demo_entry, every_mate
from scipy.spatial.distance import cdist

import whl_dask
from whl_dask.features.computing import compute_whole
from whl_dask.features.graph import definition, elastic
from whl_dask.features.graph.chains import Chains
from whl_dask.features.graph.definition import GRAPH, NEIGHBOURS
from whl_dask.learn.model_file import shipped_network
from whl_dask.learn.network.inputs import graph_of, link
from whl_dask.learn.network.prediction import computed_inputs


@pytest.fixture(scope="module")
def inhibitor():
    structure = whl_dask.read_structure(DEMO / "5PTI.cif.gz")
    return structure, compute_whole(GRAPH, structure).columns


def entry_of(columns, variable, label):
    return columns[variable][:, GRAPH.variables[variable].labels.index(label)]


def test_the_neighbours_are_the_nearest_in_the_crystal(inhibitor):
    structure, columns = inhibitor
    sites = every_mate(demo_entry("5PTI.cif").cell, structure.positions, 10)
    distances = cdist(structure.positions, sites[:, :3])
    order = np.argsort(distances, axis=1)[:, 1 : NEIGHBOURS + 1]
    nearest = np.take_along_axis(distances, order, axis=1)
    expected = np.where(nearest < 9.5, sites[order, 3], -1)
    # Two copies of one residue can be equally far, but then they are the same row.
    np.testing.assert_array_equal(np.sort(columns["graph_neighbours"]), np.sort(expected))
    stored = columns["graph_edges"][:, :NEIGHBOURS]
    np.testing.assert_allclose(stored, np.where(nearest < 9.5, nearest, np.nan), atol=2e-3)
    assert (columns["graph_neighbours"] != columns["graph_neighbours_alone"]).any()


def test_torsions_disulfides_and_solvent_are_those_of_the_entry(inhibitor):
    structure, columns = inhibitor
    chain = demo_entry("5PTI.cif")[0][0]
    angles = np.array(
        [gemmi.calculate_phi_psi(chain[k - 1], chain[k], chain[k + 1]) for k in range(1, 57)]
    )
    for name, angle in zip(("phi", "psi"), angles.T, strict=True):
        ours = entry_of(columns, "graph_torsions", f"{name}_sin")[1:57]
        np.testing.assert_allclose(ours, np.sin(angle), atol=1e-4)
    linked = entry_of(columns, "graph_contacts_alone", "cross_links") > 0.5
    linked &= structure.residue_name == "CYS"
    assert structure.residue_number[linked].tolist() == [5, 14, 30, 38, 51, 55]
    # Matthews' rule for four molecules of 6,512 daltons.
    solvent = 1 - 1.23 * 4 * 6512 / np.prod(structure.cell[:3])
    assert columns["graph_solvent"][0] == pytest.approx(solvent, abs=0.02)


def test_the_elastic_networks_equal_their_dense_definitions(inhibitor):
    chains = Chains(inhibitor[0])
    count, points = len(chains), chains.positions
    i, j = np.nonzero(np.tril(cdist(points, points) < 9, -1))
    j = np.where(i % 9 == 0, -1, j)  # Some are held still.
    directions = points[j] - points[i] + 0.1
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    stiffness = np.random.default_rng(0).uniform(0.5, 2, len(i))
    springs = elastic.Springs(i, j, points[i], directions, stiffness, np.zeros(len(i), bool))
    incidence = np.eye(count)[i] - np.eye(count)[j] * (j >= 0)[:, None]
    kirchhoff = incidence.T @ (stiffness[:, None] * incidence) + 0.1 * np.eye(count)
    found = elastic._gaussian(chains, springs, np.ones(count), 0.1)
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(kirchhoff)), rtol=1e-9)

    # The anisotropic network of the atoms, projected on the rigid motions of each block.
    directions = (points[j] - points[i]) / np.linalg.norm(points[j] - points[i], axis=1)[
        :, None
    ].clip(1)
    stretch = (incidence[:, :, None] * directions[:, None]).reshape(len(i), -1)
    hessian = stretch.T @ (stiffness[:, None] * stretch) + 0.01 * np.eye(3 * count)
    block, motions = elastic._blocks(chains, 5, 100), []
    for inside in (block == k for k in range(block.max() + 1)):
        for axis in np.eye(3):
            motions += [np.outer(inside, axis), np.cross(axis, points) * inside[:, None]]
    basis = np.reshape(motions, (len(motions), -1)).T
    turns = np.diag(0.04 * (np.arange(len(motions)) % 2))
    covariance = basis @ np.linalg.solve(basis.T @ hessian @ basis + turns, basis.T)
    found = elastic._rigid(chains, springs._replace(direction=directions), 5, 0.01)
    np.testing.assert_allclose(found, np.diag(covariance).reshape(-1, 3).sum(axis=1), rtol=1e-6)


def test_the_number_of_blocks_is_bounded_even_for_many_chains(read):
    atom = "ATOM      1  CA  ALA {}{:4d}    {:8.3f}   0.000   0.000  1.00 10.00           C\n"
    text = "".join(atom.format("AB"[k % 2], k, 9.0 * k) for k in range(700))
    chains = Chains(read(text))
    assert chains.molecule.max() == 699
    assert 50 < elastic._blocks(chains, 5, 100).max() <= 125


@pytest.mark.parametrize(("view", "context"), [("trace", "alone"), ("trace_crystal", "crystal")])
def test_training_shows_a_trace_as_its_own_file_would(read, view, context):
    entry, model = demo_entry("1HVR.pdb"), shipped_network()
    whole = computed_inputs(model, read(as_pdb(entry)), context)
    trace = computed_inputs(
        model, read(as_pdb(gemmi.Selection("//*//CA[C]").copy_structure_selection(entry))), context
    )
    assert (link(whole, "has_atoms").min(), link(trace, "has_atoms").max()) == (1, 0)
    for ours, theirs in zip(graph_of(whole, view), graph_of(trace, "crystal"), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_without_a_crystal_only_its_variables_are_filled(read):
    entry = demo_entry("5PTI.cif")
    entry.cell, entry.spacegroup_hm = gemmi.UnitCell(), ""
    columns = compute_whole(GRAPH, read(as_pdb(entry))).columns
    for name, variable in definition.IN_CONTEXT.items():
        np.testing.assert_array_equal(columns[name], variable.filled(58))
    assert np.isfinite(columns["graph_contacts_alone"]).all()
