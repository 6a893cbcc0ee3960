"""The aspects of a structure that a feature set can declare that it reads.

A set is shown only those aspects, so its values cannot depend on anything that its cache key
leaves out.
"""

import copy
import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from whl_dask.structure.atoms import PROTEIN, Atoms
from whl_dask.structure.model import Structure, Surroundings

#: The attributes of a `Structure` in each aspect. The B column of its atoms also needs
#: ``b_factors``. The path is in none, so that files can be moved.
ASPECTS = {
    "positions": ("positions",),
    "labels": ("chain", "residue_number", "insertion_code", "residue_name"),
    "b_factors": ("b_factors", "b_factor_note"),
    "atoms": ("atoms", "records", "alphas", "owner"),
    "crystal": (
        *("cell", "space_group", "ncs_operators", "assemblies"),
        *("contexts", "default_context", "surroundings"),
    ),
    "header": ("method", "resolution", "r_value"),
    "protein_id": ("protein_id",),
    "file": ("content_hash", "notes"),
}

#: The aspects that every store holds, so that a set that reads no others needs no file.
STORED_ASPECTS = frozenset({"positions", "labels", "b_factors", "protein_id"})


class _PartialStructure(Structure):
    """A structure that has only some of its attributes."""

    def __getattr__(self, name: str) -> Any:
        for aspect, attributes in ASPECTS.items():
            if name in attributes:
                raise AttributeError(f"it uses structure.{name}, so `reads` must list {aspect!r}")
        if name == "path":
            raise AttributeError("it uses structure.path, which a worker may not be able to open")
        raise AttributeError(f"a structure has no attribute {name!r}")

    def __repr__(self) -> str:
        return f"<Structure with {', '.join(vars(self))}>"


def restricted(structure: Structure, reads: Iterable[str]) -> Structure:
    """A copy of some aspects of a structure. A set that alters it cannot affect another set."""
    reads = set(reads)
    if reads == ASPECTS.keys():
        return copy.deepcopy(structure)
    attributes = {name: getattr(structure, name) for aspect in reads for name in ASPECTS[aspect]}
    if "atoms" in reads and "b_factors" not in reads:
        atoms, records = structure.atoms, structure.records
        attributes["atoms"] = replace(atoms, b_factors=np.full(len(atoms), np.nan))
        if records is not None:  # A trace that was made from a store's rows has none.
            attributes["records"] = replace(records, b_column=np.full(len(records), np.nan))
    return _partial(copy.deepcopy(attributes))


def from_rows(rows: Mapping[str, Any], protein_id: str, b_factor_note: str = "") -> Structure:
    """The `STORED_ASPECTS` of a structure, from one protein's rows of a store."""
    texts = ("chain", "insertion_code", "residue_name")
    return _partial(
        {name: rows[name].astype(object) for name in texts}
        | {"positions": rows["position"], "residue_number": rows["residue_number"]}
        | {"b_factors": rows["b_factor"], "b_factor_note": b_factor_note or None}
        | {"protein_id": protein_id}
    )


def as_trace(rows: Mapping[str, Any]) -> Structure:
    """A structure of only Cα atoms, with no crystal, from one protein's rows of a store."""
    structure, count = from_rows(rows, ""), len(rows["position"])
    texts = {"element": "C", "name": "CA", "kind": PROTEIN, "segment": "", "altloc": ""}
    columns: dict[str, Any] = {name: np.full(count, text) for name, text in texts.items()}
    columns |= {name: np.array(getattr(structure, name).tolist()) for name in ASPECTS["labels"]}
    columns |= dict.fromkeys(("residue", "source"), np.arange(count))
    columns |= dict.fromkeys(("charge", "copy"), np.zeros(count, np.intp))
    columns |= dict.fromkeys(("occupancy", "b_factors"), np.full(count, np.nan))
    atoms = Atoms(positions=structure.positions, **columns)
    unknown = dict.fromkeys((*ASPECTS["atoms"], *ASPECTS["crystal"]))
    return without_copies(_partial(vars(structure) | unknown | {"atoms": atoms}))


def without_copies(structure: Structure) -> Structure:
    """A structure that has only the context ``alone``."""
    nothing = Surroundings(None, "none was asked for", None, "none was asked for")
    return _partial(vars(structure) | {"surroundings": nothing, "default_context": "alone"})


def digests(structure: Structure, reads: Sequence[str]) -> list[str]:
    """Hashes of all that a set with these aspects is shown."""
    found = [aspect_digest(structure, aspect) for aspect in reads]
    if "atoms" in reads and "b_factors" in reads:
        found.append(hashlib.sha256(canonical_floats(structure.atoms.b_factors)).hexdigest())
    return found


def aspect_digest(structure: Structure, aspect: str) -> str:
    """A hash of one aspect."""
    digest = hashlib.sha256()
    for name in ASPECTS[aspect]:
        for piece in _pieces(getattr(structure, name)):
            digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()


def canonical_floats(values: ArrayLike) -> bytes:
    """Bytes that are equal for equal values: one byte order, one zero and one NaN."""
    floats = np.asarray(values, dtype=np.float64) + 0.0
    return np.where(np.isnan(floats), np.nan, floats).astype("<f8").tobytes()


def _pieces(value: Any) -> Iterator[bytes]:
    if is_dataclass(value):
        for name, member in vars(value).items():
            yield from () if name in ("b_column", "b_factors") else _pieces(member)
    elif isinstance(value, tuple):
        yield str(len(value)).encode()
        for member in value:
            yield from _pieces(member)
    elif not isinstance(value, np.ndarray):
        yield repr(value).encode()
    elif value.dtype.kind == "f":
        yield canonical_floats(value)
    elif value.dtype.kind in "bi":
        yield value.astype("<i8").tobytes()
    else:
        yield "\0".join(value.tolist()).encode()


def _partial(attributes: dict[str, Any]) -> Structure:
    structure = object.__new__(_PartialStructure)
    vars(structure).update(attributes)
    return structure
