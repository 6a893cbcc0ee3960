"""Real entries, and what gemmi and Biotite say of them."""

import gzip
import io
import itertools
from pathlib import Path

import gemmi
import numpy as np
import pytest
from scipy.spatial import KDTree

from whl_dask import demo_data

DEMO = Path(demo_data.__file__).parent


def demo_text(name):
    return gzip.decompress((DEMO / f"{name}.gz").read_bytes()).decode()


def demo_entry(name):
    entry = gemmi.read_structure(str(DEMO / f"{name}.gz"))
    entry.setup_entities()
    return entry


def without_cell(entry):
    entry.cell, entry.spacegroup_hm = gemmi.UnitCell(), ""
    return entry


def as_pdb(entry):
    return entry.make_pdb_string()


def as_mmcif(entry):
    return entry.make_mmcif_document().as_string()


def as_bcif(entry):
    """Encoded by Biotite, which picks the smallest encoding for each column."""
    pdbx = pytest.importorskip("biotite.structure.io.pdbx")
    source, target = pdbx.CIFFile.deserialize(as_mmcif(entry)).block, pdbx.BinaryCIFBlock()
    for name, category in source.items():
        target[name] = pdbx.BinaryCIFCategory()
        for tag, column in category.items():
            values = column.data.array
            if name == "atom_site" and tag in ("id", "auth_seq_id"):
                values = values.astype(np.int32)
            elif name == "atom_site" and tag.startswith(("Cartn", "B_iso", "occupancy")):
                values = values.astype(np.float64)
            mask = column.mask and column.mask.array
            target[name][tag] = pdbx.BinaryCIFColumn(values, mask)
    buffer = io.BytesIO()
    pdbx.compress(pdbx.BinaryCIFFile({"entry": target}), rtol=1e-9, atol=1e-9).write(buffer)
    return buffer.getvalue()


def by_biotite(text):
    """All atoms of all models, with every conformer."""
    pdb = pytest.importorskip("biotite.structure.io.pdb")
    pdbx = pytest.importorskip("biotite.structure.io.pdbx")
    fields = {"altloc": "all", "extra_fields": ["b_factor", "occupancy", "charge"]}
    if text.startswith("data_"):
        return pdbx.get_structure(pdbx.CIFFile.deserialize(text), **fields)
    return pdb.PDBFile.read(io.StringIO(text)).get_structure(**fields)


def every_mate(cell, positions, reach):
    """Rows of a position and the atom it copies, from all of gemmi's images in all nearby cells."""
    tree, found = KDTree(positions), []
    fractions = positions @ np.array(cell.frac.mat).T + cell.frac.vec.tolist()
    margin = reach * np.linalg.norm(cell.frac.mat, axis=1)
    low, high = fractions.min(axis=0) - margin, fractions.max(axis=0) + margin
    for image in [gemmi.Transform(), *cell.images]:
        moved = fractions @ np.array(image.mat).T + image.vec.tolist()
        first, last = np.ceil(low - moved.max(axis=0)), np.floor(high - moved.min(axis=0))
        for shift in itertools.product(*map(np.arange, first, last + 1)):
            copy = (moved + shift) @ np.array(cell.orth.mat).T + cell.orth.vec.tolist()
            rows = np.flatnonzero(((moved + shift > low) & (moved + shift < high)).all(axis=1))
            rows = rows[tree.query(copy[rows], distance_upper_bound=reach)[0] < reach]
            found.append(np.column_stack([copy[rows], rows]))
    return np.concatenate(found)


def assert_mates_agree(structure, entry, reach=14.0):
    """With the exhaustive search within `reach`, and with gemmi's neighbour search within 4 Å."""
    atoms = structure.atoms_in("crystal", reach)
    own, mates = atoms[atoms.copy == 0], atoms[atoms.copy > 0]
    ours = np.column_stack([atoms.positions, np.searchsorted(own.source, atoms.source)])
    inner, outer = (every_mate(entry.cell, own.positions, reach + x) for x in (-1e-3, 1e-3))
    assert len(mates)
    assert KDTree(outer).query(ours)[0].max() < 1e-3
    # Copies of an atom on a special position, which are within 0.5 Å, count once.
    missed = KDTree(ours).query(inner)[0]
    assert missed.max() < 0.9
    assert (missed > 1e-3).sum() <= len(KDTree(outer).query_pairs(0.9))

    # gemmi's search needs the standard frame, which SCALE may not give.
    cell = gemmi.UnitCell(*entry.cell.parameters)
    standard = cell.orth.combine(entry.cell.frac)
    if np.abs(np.linalg.svd(standard.mat)[1] - 1).max() > 1e-3:
        return
    frame = gemmi.Structure()
    frame.cell, frame.spacegroup_hm, frame.ncs = cell, entry.spacegroup_hm, entry.ncs
    frame.setup_cell_images()
    turned = own.positions @ np.array(standard.mat).T + standard.vec.tolist()
    residue, chain, model = gemmi.Residue(), gemmi.Chain("A"), gemmi.Model(1)
    for position in turned.tolist():
        atom = gemmi.Atom()
        atom.pos = gemmi.Position(*position)
        residue.add_atom(atom)
    chain.add_residue(residue)
    model.add_chain(chain)
    search = gemmi.NeighborSearch(model, frame.cell, 5).populate()
    trees = KDTree(own.positions), KDTree(mates.positions)
    for row in range(0, len(own), 7):
        centre = own.positions[row]
        marks = search.find_atoms(gemmi.Position(*turned[row]), radius=4.0)
        theirs = {mark.atom_idx for mark in marks}
        near, far = (
            {*trees[0].query_ball_point(centre, radius)}
            | {*ours[len(own) :, 3][trees[1].query_ball_point(centre, radius)]}
            for radius in (3.9, 4.1)
        )
        assert near <= theirs
        assert theirs <= far or (missed > 1e-3).any()
