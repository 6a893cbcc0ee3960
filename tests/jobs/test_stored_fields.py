"""The set ``fields`` through real workers into a store."""

import json

import numpy as np
from other_readers import as_mmcif, demo_entry

from whl_dask import fields, read_protein

NAMES = ("escape_time", "escape_time_side_chain", "heat_content", "heat_content_side_chain")
NAMES += ("density_backbone",)


def test_the_store_holds_what_the_function_gives(site):
    entry, trace = demo_entry("1A7G.cif"), site.write("trace", 5)
    (path := site.folder / "1a7g.cif").write_text(as_mmcif(entry))
    sets = "fields,unit=fields(context=assembly)"
    result = site.cli("build", site.folder, "--features", sets, "--json", on_cluster=True)
    report = json.loads(result.stdout)
    assert (report["failed"], list(report["computed_by_set"])) == (0, ["fields", "unit"])

    for context, pattern in (("crystal", "{}"), ("alone", "{}_alone"), ("assembly", "unit_{}")):
        stored, direct = read_protein(site.store, "1a7g"), fields(path, context, variables="all")
        for name in NAMES:
            np.testing.assert_allclose(stored[pattern.format(name)], direct[name], rtol=1e-6)
    assert stored.time.values.tolist() == direct.time.values.tolist()

    stored, direct = read_protein(site.store, "trace"), fields(trace, variables="all")
    for name in NAMES:
        assert stored[name].isnull().all()
        assert stored[f"unit_{name}"].isnull().all()
        np.testing.assert_allclose(stored[f"{name}_alone"], direct[name], rtol=1e-6)
    notes = report["structure_notes"]["trace"]
    assert notes == [
        direct.notes,
        "The fields in the crystal are NaN, because the file gives no crystal.",
        "The fields in the assembly are NaN, because the file describes none.",
    ]
    assert [result.stderr.count(note) for note in notes] == [1, 1, 1]
    assert json.loads(site.cli("info", "--json").stdout)["structure_notes"]["trace"] == notes

    for each in entry[0].all():
        each.atom.b_iso += 1
    path.write_text(as_mmcif(entry))
    assert site.refresh().computed_by_set == {"fields": 0, "unit": 0}
    entry.cell.set(*np.multiply(entry.cell.parameters, [1, 1, 1.01, 1, 1, 1]))
    path.write_text(as_mmcif(entry))
    assert site.refresh().computed_by_set["fields"] == 1
