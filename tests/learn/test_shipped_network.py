"""What the shipped model may not depend on, and what it promises of its columns."""

import gzip
import hashlib
import json
import re
from pathlib import Path

import gemmi
import numpy as np
import pytest
import xarray as xr
from other_readers import DEMO, as_mmcif, as_pdb, demo_entry, demo_text, without_cell
from scipy.spatial.transform import Rotation

import whl_dask
from whl_dask.errors import InputError, ParameterError
from whl_dask.learn.flexibility_set import FLEXIBILITY
from whl_dask.learn.model_file import SHIPPED, load_model
from whl_dask.learn.network.model import bounded

ROOT = Path(__file__).parents[2]
FROZEN = Path(__file__).with_name("model-format-2.json.gz")
PREDICTED = list(FLEXIBILITY.variables)


def assert_same(first, second):
    for name in PREDICTED:
        np.testing.assert_array_equal(first[name], second[name])


def turned(entry, random):
    """The same crystal in another frame, which SCALE records give."""
    turn = gemmi.Mat33(Rotation.random(None, random).as_matrix().tolist())
    motion = gemmi.Transform(turn, gemmi.Vec3(*random.normal(0, 30, 3)))
    entry[0].transform_pos_and_adp(motion)
    scale = entry.cell.frac.combine(motion.inverse())
    rows = zip((1, 2, 3), scale.mat.tolist(), scale.vec.tolist(), strict=True)
    records = "".join(
        f"SCALE{k}    {x:10.6f}{y:10.6f}{z:10.6f}     {t:10.5f}\n" for k, (x, y, z), t in rows
    )
    text = re.sub(r"(?m)^(SCALE|ORIGX|MTRIX)\d.*\n", "", as_pdb(entry))
    return re.sub(r"(?m)^CRYST1.*\n", lambda line: line[0] + records, text)


def test_it_is_small_and_of_the_committed_list():
    model = load_model()
    ids = (ROOT / "pipelines/flexibility/ids.txt").read_text().split()
    assert SHIPPED.stat().st_size < 10e6
    assert model.training["proteins"] == len(ids)
    assert {name: each.revision for name, each in model.feature_sets.items()} == {
        "fields": 1,
        "residue_graph": 1,
    }


def test_a_new_model_is_a_new_revision_of_its_feature_set():
    digest = hashlib.sha256(gzip.decompress(SHIPPED.read_bytes())).hexdigest()[:16]
    assert {1: "87d33d1c6a273e27"}[FLEXIBILITY.revision] == digest


def test_waters_hydrogens_and_every_displacement_change_nothing(read):
    entry = demo_entry("5PTI.cif")
    expected = whl_dask.predict(read(as_pdb(entry)))
    assert entry[0].has_hydrogen()
    assert "HOH" in as_pdb(entry) or "DOD" in as_pdb(entry)
    entry.remove_hydrogens()
    entry.remove_waters()
    for site in entry[0].all():
        site.atom.b_iso = 7 + site.atom.serial % 23
        site.atom.aniso = gemmi.SMat33f(0.1 + site.atom.serial % 5, 0.2, 0.3, 0, 0, 0)
    assert "ANISOU" in as_pdb(entry)
    changed = whl_dask.predict(read(as_pdb(entry)))
    assert_same(changed, expected)
    assert (changed.b_factor != expected.b_factor).any()


def test_tls_and_the_mean_b_of_the_header_change_nothing(read):
    text = demo_text("4CUP.cif")
    expected = whl_dask.predict(read(text))
    other, count = re.subn(
        r"(?m)^(_refine\.B_iso_mean|_reflns\.B_iso_Wilson_estimate) .*", r"\1 99.0", text
    )
    other, groups = re.subn(r"(?m)^(_pdbx_refine_tls\.[TLS]\[\d\]\[\d\]) ", r"\1_unused ", other)
    assert count == 2
    assert groups
    assert_same(whl_dask.predict(read(other)), expected)


@pytest.mark.parametrize("name", ["1HVR.pdb", "5PTI.cif", "4CUP.cif", "1A7G.cif", "3JQH.cif"])
def test_turning_a_crystal_keeps_its_profiles(read, name):
    before = whl_dask.predict(read(as_pdb(demo_entry(name))))
    after = whl_dask.predict(read(turned(demo_entry(name), np.random.default_rng(0))))
    assert after.context == "crystal"
    for column in ("flexibility", "flexibility_alone"):
        assert 0.99 <= np.corrcoef(before[column], after[column])[0, 1] < 1


@pytest.mark.slow
def test_turning_keeps_the_profiles_of_real_entries(read, data):
    random, lowest = np.random.default_rng(0), 1
    for path in sorted((data / "crystals/train").iterdir())[::40]:
        entry = gemmi.read_structure(str(path))
        entry.shorten_chain_names()
        if not len(entry.ncs):
            before, after = (
                whl_dask.predict(read(text)) for text in (as_pdb(entry), turned(entry, random))
            )
            assert after.context == before.context
            for column in ("flexibility", "flexibility_alone"):
                lowest = min(lowest, np.corrcoef(before[column], after[column])[0, 1])
    assert 0.99 <= lowest < 1


def test_alone_is_what_a_file_with_no_cell_gets(read):
    crystal = whl_dask.predict(read(as_mmcif(demo_entry("1HVR.pdb"))))
    alone = whl_dask.predict(read(as_mmcif(demo_entry("1HVR.pdb"))), context="alone")
    bare = whl_dask.predict(read(as_mmcif(without_cell(demo_entry("1HVR.pdb")))))
    assert (crystal.context, alone.context, bare.context) == ("crystal", "alone", "alone")
    assert_same(alone, bare)
    np.testing.assert_array_equal(crystal.flexibility_alone, bare.flexibility)
    # The neighbours hold what they touch.
    change = crystal.flexibility - crystal.flexibility_alone
    assert change[crystal.touches_copy].mean() < 0 < change[~crystal.touches_copy].mean()
    assert not bare.touches_copy.any()
    for result in (crystal, bare):
        assert (result.flexibility_low < result.flexibility).all()
        assert (result.flexibility < result.flexibility_high).all()


def test_chosen_chains_are_alone_and_the_others_play_no_part(read):
    entry = without_cell(demo_entry("1HVR.pdb"))
    entry[0].remove_chain("B")
    chosen = whl_dask.predict(DEMO / "1HVR.pdb.gz", chains="A")
    assert (chosen.context, "chains were chosen" in chosen.context_reason) == ("alone", True)
    np.testing.assert_array_equal(
        chosen.flexibility, whl_dask.predict(read(as_pdb(entry))).flexibility
    )


def test_an_assembly_has_its_copies_and_a_missing_context_is_an_error(read):
    dimer = whl_dask.predict(DEMO / "1A7G.cif.gz", context="assembly")
    assert 0 < dimer.touches_copy.sum() < whl_dask.predict(DEMO / "1A7G.cif.gz").touches_copy.sum()
    monomer = whl_dask.predict(DEMO / "5PTI.cif.gz", context="assembly")
    np.testing.assert_allclose(monomer.flexibility, monomer.flexibility_alone, atol=1e-5)
    with pytest.raises(InputError, match="there is no crystal, because"):
        whl_dask.predict(read(as_pdb(without_cell(demo_entry("5PTI.cif")))), context="crystal")
    with pytest.raises(ParameterError, match="context must be"):
        whl_dask.predict(DEMO / "5PTI.cif.gz", context="Crystal")


@pytest.mark.parametrize(
    "options", [{"context": "assembly"}, {"context": "crystal", "chains": "A"}]
)
def test_an_incomplete_crystal_has_the_level_of_the_molecule_alone(options):
    result = whl_dask.predict(DEMO / "1HVR.pdb.gz", **options)
    alone = whl_dask.predict(DEMO / "1HVR.pdb.gz", **options | {"context": "alone"})
    assert result.predicted_b_factor.mean() == pytest.approx(alone.predicted_b_factor.mean())
    assert xr.corr(result.predicted_b_factor, result.flexibility) == pytest.approx(1)


def test_a_whole_chain_beside_a_trace_is_read_as_a_trace_too(read):
    lines = as_pdb(demo_entry("1HVR.pdb")).splitlines(True)
    mixed, trace = (
        whl_dask.predict(
            read(
                "".join(x for x in lines if x[:4] != "ATOM" or x[12:16] == " CA " or x[21] in whole)
            )
        )
        for whole in ("A", "")
    )
    assert "all were read as a trace" in mixed.notes
    np.testing.assert_allclose(mixed.flexibility, trace.flexibility, atol=1e-5)


def test_b_factors_are_kept_positive_without_changing_their_shape():
    values = np.array([-9.0, 1, 4, 30])
    kept = bounded(values, 2.0)
    assert (kept.min(), kept.mean(), np.corrcoef(kept, values)[0, 1]) == pytest.approx((2, 6.5, 1))
    assert bounded(values - 100, 2.0).min() >= 2
    np.testing.assert_allclose(bounded(values + 50, 2.0), values + 50)


def test_a_model_of_format_2_predicts_what_it_did_when_written():
    """Never rewrite the file: it guards the format, and the meaning of each input."""
    result = whl_dask.predict(DEMO / "5PTI.cif.gz", model=FROZEN)
    expected = [
        [3.001, -1.617, -0.148],
        [42.007, 8.75, 19.327],
        [1.671, -1.356, 0.049],
        [1.618, -2.238, -1.15],
        [3.796, -0.509, 0.761],
    ]
    np.testing.assert_allclose(result[PREDICTED].to_dataarray()[:, ::20], expected, atol=5e-3)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda m: m["members"][0].update(width=9), "do not fit the layers"),
        (lambda m: m["members"][0].update(weights="?"), "damaged"),
        (lambda m: m["members"][0]["scaling"]["columns"].__setitem__(0, "new"), "reads new"),
        (lambda m: m["widening"].pop("alone"), "four views"),
        (lambda m: m["feature_sets"]["fields"].update(revision=7), "revision 7 of the feature set"),
        (lambda m: m["feature_sets"]["fields"]["parameters"].update(reach=-1), "cannot be used"),
    ],
)
def test_a_spoilt_network_is_refused(tmp_path, spoil, cause):
    document = json.loads(gzip.decompress(FROZEN.read_bytes()))
    spoil(document)
    (tmp_path / "bad.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=rf"bad\.json: .*{cause}"):
        load_model(tmp_path / "bad.json")


def test_a_result_shows_itself_in_a_notebook_and_stays_a_dataset():
    result = whl_dask.predict(DEMO / "5PTI.cif.gz")
    assert isinstance(result, xr.Dataset)
    assert len(result.to_dataframe()) == 58
    assert result._repr_html_().startswith('<iframe sandbox="allow-scripts"')
    assert "&lt;canvas" in result._repr_html_()
    for derived in (
        result.mean(),
        result[["flexibility"]],
        result.isel(atom=0),
        result.isel(atom=[]),
    ):
        assert "<iframe" not in derived._repr_html_()


@pytest.mark.slow
def test_its_scores_on_entries_of_other_families(data):
    results = [whl_dask.predict(path) for path in sorted((data / "external").glob("*.gz"))]
    assert np.mean([xr.corr(r.flexibility, r.b_factor) for r in results]) > 0.78
    assert np.mean([xr.corr(r.flexibility_alone, r.b_factor) for r in results]) > 0.70
