"""The fields against the general operators of `hodge`, reference values and B-factors."""

import os
import subprocess
import sys

import gemmi
import numpy as np
import pandas as pd
import pytest
from other_readers import DEMO, as_mmcif, as_pdb, demo_entry, demo_text, without_cell
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from whl_dask import fields, hodge, read_structure
from whl_dask.errors import ConvergenceError, InputError, ParameterError
from whl_dask.features.fields import laplacian
from whl_dask.features.fields.parameters import FieldParameters
from whl_dask.features.registry import built_in
from whl_dask.hodge.field_conversion import interpolation
from whl_dask.solver import red_black

PTI = DEMO / "5PTI.cif.gz"


def general(atoms, widths, points, parameters):
    """The escape time and the heat content by `hodge`, with its own matrix and solver."""
    tree, threshold = KDTree(atoms), -parameters.isovalue

    def density(x):
        pairs = KDTree(x).sparse_distance_matrix(tree, 4.5 * widths.max(), output_type="ndarray")
        return np.bincount(pairs["i"], np.exp(-((pairs["v"] / widths[pairs["j"]]) ** 2)), len(x))

    def weight(x):
        steps = x / parameters.spacing
        is_vertex = np.abs(steps - steps.round()).max(axis=1) < 1e-9
        rho = np.where(is_vertex, density(x), threshold)  # The others lie on the boundary.
        return -parameters.weight_power * np.log(rho + parameters.weight_offset)

    bounds = np.c_[atoms.min(axis=0), atoms.max(axis=0)] + 3 * widths.max() * np.array([-1, 1])
    shape = hodge.manifold(lambda x: threshold - density(x), bounds, parameters.spacing)
    ops, times = shape.operators(weight=weight), [getattr(parameters, f"t{k}") for k in "1234"]
    heat = ops.diffuse(0, np.ones(len(ops.centres(0))), times, tolerance=1e-5)
    return shape.escape_time(points, weight), interpolation(ops._cells, points) @ heat


def correlation(first, second):
    return np.corrcoef(first.escape_time**-0.5, second.escape_time**-0.5)[0, 1]


def as_trace(entry, chains):
    for chain in entry[0]:
        for residue in chain if chain.name in chains else ():
            for index in reversed(range(len(residue))):
                if residue[index].name != "CA":
                    del residue[index]
    return entry


@pytest.mark.parametrize(
    ("context", "constants"),
    [
        ("crystal", {}),
        ("alone", {}),
        ("alone", {"weight_power": 0, "spacing": 2.3, "t1": 900, "t2": 0.01}),
        ("alone", {"weight_power": 2, "weight_offset": 0.3, "isovalue": -0.25}),
        ("alone", {"weight_power": 2, "density_width": 4, "isovalue": -0.01, "t4": 1e4}),
        ("alone", {"spacing": 1.1, "density_width": 2.6}),
    ],
)
def test_the_tuned_path_equals_the_general_one(context, constants):
    structure, parameters = read_structure(PTI), FieldParameters(**constants)
    atoms, own = structure.atoms_in(context).positions, structure.atoms_in("alone")
    side = own[(own.kind == "protein") & ~np.isin(own.name, ["N", "CA", "C", "O", "OXT"])]
    widths = np.full(len(atoms), parameters.density_width)
    expected = general(atoms, widths, np.r_[structure.positions, side.positions], parameters)

    result = fields(structure, context, variables="all", **constants)
    limits = {"escape_time": {"rel": 1e-3}, "heat_content": {"abs": 5e-4}}
    for (name, limit), values in zip(limits.items(), expected, strict=True):
        assert result[name].values == pytest.approx(values[:58], **limit)
        means = pd.DataFrame(values[58:]).groupby(side.residue).mean()
        assert len(means) == 52  # and six glycines
        means = means.combine_first(pd.DataFrame(values[:58])).to_numpy().squeeze()
        assert result[f"{name}_side_chain"].values == pytest.approx(means, **limit)


@pytest.mark.parametrize("seed", range(6))
def test_random_atoms_of_mixed_widths_anywhere_on_the_grid(seed):
    random = np.random.default_rng(seed)
    atoms = random.normal(random.uniform(-300, 300, 3), random.uniform(1, 9, 3), (1 + 25 * seed, 3))
    widths, parameters = random.choice([1.7, 3.0], len(atoms)), FieldParameters()
    escape, heat = general(atoms, widths, atoms, parameters)
    tuned = laplacian.Laplacian(atoms, widths, parameters)
    assert tuned.escape_time(tuned.probe(atoms)) == pytest.approx(escape, rel=1e-3)
    times = np.array([1.5, 6, 25, 65])
    assert tuned.heat_content(tuned.probe(atoms), times) == pytest.approx(heat, abs=5e-4)


def test_the_density_of_the_backbone_is_a_plain_sum(monkeypatch):
    monkeypatch.setattr("whl_dask.features.fields.density._BATCH", 50)
    atoms = read_structure(PTI).atoms_in("crystal")
    main = atoms[(atoms.copy == 0) & (atoms.residue >= 0)]
    main = main[np.isin(main.name, ["N", "CA", "C", "O", "OXT"])]
    sums = np.exp(-cdist(main.positions, atoms.positions, "sqeuclidean") / 1.7**2).sum(axis=1)
    result = fields(PTI, variables="density_backbone").density_backbone
    assert result.values == pytest.approx(pd.Series(sums).groupby(main.residue).mean(), abs=1e-4)


def test_the_reference_values(data):
    for name, rows in pd.read_csv(data / "reference_fields.csv").groupby("file"):
        for context in ("crystal", "alone"):
            ours = fields(data / "crystals/train" / name, context).escape_time
            assert ours.values == pytest.approx(rows[context].to_numpy(), rel=1e-3), name


@pytest.mark.slow
def test_the_correlation_with_the_b_factors_of_the_test_entries(data):
    scores = [
        np.corrcoef(fields(structure, context).escape_time ** -0.5, structure.b_factors)[0, 1]
        for structure in map(read_structure, (data / "crystals/test").glob("*.gz"))
        for context in ("crystal", "alone")
    ]
    assert (np.reshape(scores, (150, 2)).mean(axis=0) >= [0.745, 0.635]).all()


def test_the_result_is_labelled_and_has_only_what_was_asked_for():
    result, structure = fields(str(PTI)), read_structure(PTI)
    assert list(result) == ["escape_time"]
    assert (result.context, result.spacing, result.escape_time.units) == (
        "crystal",
        1.5,
        "angstrom^2",
    )
    assert result.notes.splitlines() == structure.notes
    assert result.residue_name.values.tolist() == structure.residue_name.tolist()
    assert set(result.protein_id.values) == {"5PTI"}
    more = fields(structure, variables=["heat_content_side_chain", "escape_time"])
    assert list(more) == ["heat_content_side_chain", "escape_time"]
    assert more.escape_time.equals(result.escape_time)
    assert (more.heat_content_side_chain.diff("time") < 0).all()


def test_chains_and_the_assembly():
    path = DEMO / "1HVR.pdb.gz"
    half, dimer = fields(path, chains="B"), fields(path, "alone")
    assert (half.context, half.sizes["atom"]) == ("alone", 99)
    assert (half.escape_time < dimer.escape_time[99:]).all()
    path = DEMO / "1A7G.cif.gz"  # One half of a dimer.
    alone, assembly, crystal = (
        fields(path, c).escape_time for c in ("alone", "assembly", "crystal")
    )
    assert (alone < assembly).all()
    assert (assembly < 1.001 * crystal).all()


@pytest.mark.parametrize("name", ["5PTI.cif", "1HVR.pdb", "4CUP.cif"])
def test_turning_and_shifting_change_the_profile_little(read, name):
    entry, random = without_cell(demo_entry(name)), np.random.default_rng(0)
    before = fields(read(as_mmcif(entry)))
    turn = gemmi.Mat33(Rotation.random(None, random).as_matrix().tolist())
    entry[0].transform_pos_and_adp(gemmi.Transform(turn, gemmi.Vec3(*random.normal(0, 200, 3))))
    assert 0.99 < correlation(before, fields(read(as_mmcif(entry)))) < 1


def test_b_factors_waters_and_hydrogens_change_nothing(read):
    entry = demo_entry("5PTI.cif")
    assert entry[0].has_hydrogen()
    entry.remove_hydrogens()
    entry.remove_waters()
    for site in entry[0].all():
        site.atom.b_iso = 7 + site.atom.serial % 5
    bare = fields(read(as_pdb(entry)), "crystal")
    assert (bare.escape_time.values == fields(PTI, "crystal").escape_time.values).all()


@pytest.mark.parametrize("chains", ["AB", "B"])
def test_a_trace_has_its_own_width_even_beside_a_complete_chain(read, chains):
    whole = fields(DEMO / "1HVR.pdb.gz", "alone")
    trace = read(as_pdb(as_trace(demo_entry("1HVR.pdb"), chains)))
    result = fields(trace, "alone")
    assert ("Cα trace" in result.notes, "Cα trace" in whole.notes) == (True, False)
    assert correlation(result, whole) > 0.9
    ratios = (result.escape_time.values / whole.escape_time.values).reshape(2, -1)
    assert np.median(ratios, axis=1) == pytest.approx([1, 1], abs=0.25)
    assert np.median(fields(trace, "alone", trace_width=1.7).escape_time[99:]) < 5


def test_an_alpha_carbon_that_the_file_calls_hydrogen_still_counts(read, make):
    right, wrong = (fields(read(make.pdb(make.residue("GLY", 1, "CA", element=e)))) for e in "CH")
    assert wrong.escape_time.item() == right.escape_time.item()


def test_one_unfinished_residue_is_no_trace(read, make):
    result = fields(read(make.pdb(make.peptide(1, 4) + make.residue("ALA", 5, "CA"))))
    assert "trace" not in result.notes


def test_a_single_atom_of_a_trace_is_a_ball(read, make):
    result = fields(read(make.pdb(make.residue("GLY", 1, "CA"))), weight_power=0, spacing=0.4)
    assert result.escape_time.item() == pytest.approx(3**2 * np.log(10) / 6, rel=0.02)


@pytest.mark.parametrize(("atoms", "width"), [("N CA C O", 1.7), ("CA", 3.0)])
def test_a_single_residue(read, make, atoms, width):
    structure = read(make.pdb(make.residue("GLY", 1, atoms)))
    result, own = fields(structure, variables="all"), structure.atoms.positions
    escape, _ = general(own, np.full(len(own), width), structure.positions, FieldParameters())
    assert result.escape_time.values == pytest.approx(escape, rel=1e-3)
    assert result.escape_time_side_chain.item() == result.escape_time.item()
    assert 0.3 < result.heat_content[0, 0] < 1
    assert 0 <= result.heat_content[0, -1] < 1e-3


def test_chains_far_apart_do_not_feel_each_other(read):
    entry = without_cell(demo_entry("1HVR.pdb"))
    together = read(as_mmcif(entry), chains="A"), read(as_mmcif(entry), chains="B")
    for residue in entry[0]["B"]:
        for atom in residue:
            atom.pos += gemmi.Position(9000, -9000, 9000)
    apart = fields(read(as_mmcif(entry)), variables="all")
    for rows, chain in zip((slice(99), slice(99, None)), together, strict=True):
        alone = fields(chain, variables="all")
        assert apart.escape_time.values[rows] == pytest.approx(alone.escape_time.values, rel=2e-3)
        assert apart.heat_content.values[rows] == pytest.approx(alone.heat_content.values, abs=1e-3)


def test_a_solid_too_large_for_float32_alone_is_refined(monkeypatch):
    grid = np.indices((41,) * 3).reshape(3, -1).T * 2.0 - 40
    atoms = grid[np.linalg.norm(grid, axis=1) < 40]
    tuned = laplacian.Laplacian(atoms, np.full(len(atoms), 1.7), FieldParameters(weight_power=0))
    probe = tuned.probe(np.zeros((1, 3)))
    monkeypatch.setattr(laplacian, "ESCAPE_TOLERANCE", 1e-6)
    assert tuned.escape_time(probe) == pytest.approx(42.2**2 / 6, rel=0.02)
    monkeypatch.setattr(red_black, "_REFINEMENTS", 1)
    with pytest.raises(ConvergenceError, match="did not reach the tolerance"):
        tuned.escape_time(probe)
    monkeypatch.setattr(red_black, "_ITERATIONS", 5)
    with pytest.raises(ConvergenceError, match="did not converge"):
        tuned.escape_time(probe)


def test_a_context_that_the_file_lacks_is_an_error(read, make):
    structure = read(make.pdb(make.peptide()), "peptide.pdb")
    assert fields(structure).context == "alone"
    for context in ("crystal", "assembly"):
        with pytest.raises(InputError, match=f"peptide.pdb: there is no {context}, because"):
            fields(structure.path, context)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"context": "cell"}, "context must be"),
        ({"variables": ["escape_time_alone"]}, "variables must be"),
        ({"variables": []}, "variables must be"),
        ({"variables": 3}, "variables must be"),
        ({"width": 2}, "no parameter 'width'"),
        ({"spacing": 3}, "at most 2.96"),
        ({"isovalue": 0.1}, "isovalue must be a number from -0.99"),
        ({"t1": float("nan")}, "t1 must be"),
        ({"reach": "far"}, "reach must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ParameterError, match=message):
        fields(PTI, **arguments)


def test_the_set_checks_its_parameters():
    assert built_in("fields").using(reach=14).signature == built_in("fields").signature
    with pytest.raises(ParameterError, match="crystal or assembly"):
        built_in("fields").using(context="alone")


def test_the_first_use_compiles_only_its_own_kernels_and_needs_no_cluster(tmp_path):
    path = tmp_path / "5pti.cif"
    path.write_text(demo_text("5PTI.cif"))
    code = "import sys, whl_dask; whl_dask.fields(sys.argv[1]); print(*sys.modules)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", code, path], env=environment)
    assert not {"zarr", "distributed", "sklearn"} & set(output.decode().split())
    compiled = {each.name.partition(".")[0] for each in tmp_path.rglob("*.nbi")}
    assert compiled - {"simd"} == {"density", "laplacian", "red_black"}
