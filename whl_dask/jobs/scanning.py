"""Read input files into a store's parts, and merge their proteins with those it has.

Only the client opens input files, one at a time, so workers need not see them.
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from whl_dask.errors import InputError
from whl_dask.jobs.cluster import Progress
from whl_dask.protein.inputs import Problem, find_inputs
from whl_dask.protein.structure import read_structure
from whl_dask.store import parts
from whl_dask.store.variables import Protein
from whl_dask.store.writing import Writer


def recordable_paths(inputs: Sequence[str | Path]) -> list[str]:
    """The inputs that name some file, in a form that holds from any working directory."""
    paths = []
    for given in map(str, inputs):
        if find_inputs([given]).files:
            path = given if os.path.lexists(given) else os.path.expanduser(given)
            paths.append(_text(Path(path).absolute()))
    return list(dict.fromkeys(paths))


def scan(
    writer: Writer, files: Mapping[str, Path], chains: Sequence[str] | None, progress: Progress
) -> tuple[list[Protein], list[Problem]]:
    """Read each file and store its atoms. Returns the proteins, and the files that failed."""
    stored = {protein.protein_id: protein for protein in writer.proteins}
    proteins, problems = [], []
    for done, (name, path) in enumerate(files.items()):
        progress("Reading files", done, len(files))
        try:
            proteins.append(_reconcile(_read(writer, name, path, chains), stored.get(name)))
        except InputError as error:
            problems.append(Problem(name, str(path), str(error)))
    progress("Reading files", len(files), len(files))
    return proteins, problems


def merge(stored: Sequence[Protein], read: Sequence[Protein], *, reorder: bool) -> list[Protein]:
    """The proteins of the next version: stored ones stay in place and new ones follow.

    With `reorder`, those in `read` take its order, among the places that they occupy.
    """
    merged = {protein.protein_id: protein for protein in [*stored, *read]}
    if not reorder:
        return list(merged.values())
    listed, in_order = {protein.protein_id for protein in read}, iter(read)
    return [next(in_order) if name in listed else protein for name, protein in merged.items()]


def _read(writer: Writer, name: str, path: Path, chains: Sequence[str] | None) -> Protein:
    structure = read_structure(path, chains)
    columns = {
        "position": structure.positions,
        "b_factor": structure.b_factors,
        "chain": structure.chain,
        "residue_number": structure.residue_number,
        "insertion_code": structure.insertion_code,
        "residue_name": structure.residue_name,
    }
    return Protein(
        protein_id=name,
        atoms=len(structure.positions),
        source=_text(path),
        content_hash=structure.content_hash,
        atoms_key=parts.write_atoms(writer.location, columns),
        spectra_key=parts.spectra_key(structure.positions, writer.parameters),
        method=structure.method,
        resolution=None if math.isnan(structure.resolution) else structure.resolution,
        r_value=None if math.isnan(structure.r_value) else structure.r_value,
        b_factor_note=structure.b_factor_note or "",
    )


def _reconcile(read: Protein, stored: Protein | None) -> Protein:
    """Decide between a protein just read and the stored one of that id.

    A file replaces its own earlier content, or that of a file that is gone. It does not push
    out the atoms of another file that still exists, and a mere copy changes nothing.
    """
    if stored is None or stored.source == read.source or not os.path.exists(stored.source):
        return read
    if os.path.exists(read.source) and os.path.samefile(read.source, stored.source):
        return replace(read, source=stored.source)
    if read.atoms_key == stored.atoms_key:
        return stored
    raise InputError(
        f"{read.source}: the store already has other atoms under the id {read.protein_id!r}, "
        f"from {stored.source}; rename one of the files"
    )


def _text(path: Path) -> str:
    """A path as valid Unicode, with bytes that are not UTF-8 spelled out."""
    return os.fsencode(path).decode(errors="backslashreplace")
