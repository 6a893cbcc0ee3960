"""What a worker does for one protein: parse its file, key its sets, and compute the quick ones.

A set that works in blocks is only surveyed here, and packed if it has all its blocks.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from whl_dask.errors import InputError
from whl_dask.features.aspects import aspect_digest, from_rows
from whl_dask.features.computing import FeatureError, compute_whole
from whl_dask.features.contract import Attachment, FeatureSet, Values
from whl_dask.features.variables import Shapes
from whl_dask.jobs.blas import one_blas_thread
from whl_dask.jobs.ingest.shipping import AbsentModuleError, Shipped, naming_absent_modules
from whl_dask.store.format import parts
from whl_dask.store.format.location import Location
from whl_dask.store.format.proteins import Held, Protein
from whl_dask.store.format.records import path_to_text
from whl_dask.store.format.variables import base_columns
from whl_dask.structure.io.reading import parse_structure
from whl_dask.structure.model import Structure


@dataclass(frozen=True)
class Context:
    """What all tasks of a run share. In a dry run they write nothing."""

    location: Location
    sets: Mapping[str, Shipped]
    dry_run: bool


@dataclass(frozen=True)
class Upload:
    """The content of an input file, since workers need not see it, and how to read it."""

    path: Path
    raw: bytes = field(repr=False)
    chains: Sequence[str] | None
    b_column: str

    def parse(self) -> Structure:
        """Raises InputError."""
        return parse_structure(self.raw, self.path, self.chains, self.b_column)


@dataclass(frozen=True)
class Job:
    """The work on one protein.

    Attributes
    ----------
    protein
        If it has no atoms yet, only its id, source and hashes are known.
    sets
        The names of the sets that it needs.
    upload
        Its file, or None if its base part has all that those sets read.
    rivals
        Other files of the same id, which must have the same atoms.
    rival_faults
        Why yet others could not be opened, by path.
    """

    protein: Protein
    sets: tuple[str, ...]
    upload: Upload | None = None
    rivals: tuple[Upload, ...] = ()
    attached: tuple[Attachment, ...] = ()
    rival_faults: dict[str, str] = field(default_factory=dict)


@dataclass
class Result:
    """One set's values for one protein.

    Attributes
    ----------
    computed
        Whether its part was not in the store.
    shapes
        The shapes of the rows, for each file of that part that has been seen.
    blocks
        The residues that remain to be computed.
    """

    held: Held
    computed: bool
    shapes: list[Shapes] = field(default_factory=list)
    blocks: list[range] = field(default_factory=list)


@dataclass
class Outcome:
    """What came of a job.

    Attributes
    ----------
    results, failures
        Each of its sets is in one of these, the second with the cause.
    fault, is_killed
        Why its atoms cannot be read, if so, and whether that is because workers died.
    rival_faults
        What is wrong with rival files, by path.
    abandoned
        The parts of the results that were taken back, which the next run may finish.
    absent_modules
        The failures that came of a module that the worker lacks.
    """

    protein: Protein
    results: dict[str, Result] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    fault: str = ""
    is_killed: bool = False
    rival_faults: dict[str, str] = field(default_factory=dict)
    abandoned: list[str] = field(default_factory=list)
    absent_modules: list[AbsentModuleError] = field(default_factory=list)

    @property
    def parts(self) -> list[str]:
        """All that the job has stored or begun."""
        return [self.protein.base, *(r.held.part for r in self.results.values()), *self.abandoned]

    def fail(self, name: str, cause: str) -> None:
        """Take back the result of a set."""
        if result := self.results.pop(name, None):
            self.abandoned.append(result.held.part)
        self.failures[name] = cause


def run_jobs(context: Context, jobs: Sequence[Job]) -> list[Outcome]:
    """The task of one batch."""
    with one_blas_thread:
        return [_run(context, job) for job in jobs]


def structure_of(location: Location, protein: Protein, upload: Upload | None) -> Structure:
    """A protein's whole structure from its file, or else the aspects that the store has."""
    if upload:
        return upload.parse()
    rows = parts.read_part(location, protein.base, range(protein.atoms)).columns
    return from_rows(rows, protein.protein_id, protein.b_factor_note)


def shapes_of(values: Values) -> Shapes:
    """The shape of one row of each variable."""
    return {name: column.shape[1:] for name, column in values.columns.items()}


def _run(context: Context, job: Job) -> Outcome:
    try:
        structure = structure_of(context.location, job.protein, job.upload)
    except InputError as error:
        return Outcome(job.protein, fault=str(error))
    except parts.BadPartError:
        if not context.dry_run:
            raise
        # The run itself would restore that part first.
        return Outcome(
            job.protein, {name: Result(Held(job.protein.base), True) for name in job.sets}
        )
    protein = job.protein if job.protein.atoms else _described(context, job.protein, structure)
    outcome = Outcome(protein, rival_faults=dict(job.rival_faults))
    for name in job.sets:
        try:
            with naming_absent_modules():
                outcome.results[name] = _result(context, context.sets[name].load(), structure, job)
        except FeatureError as error:
            outcome.absent_modules += [error] if isinstance(error, AbsentModuleError) else []
            outcome.fail(name, str(error))
    for rival in job.rivals:
        try:
            if _likeness(rival.parse()) != _likeness(structure):
                raise InputError(
                    f"{path_to_text(rival.path)}: the store already has other atoms under the id "
                    f"{protein.protein_id!r}, from {protein.source}; rename one of the files"
                )
        except InputError as error:
            outcome.rival_faults[str(rival.path)] = str(error)
    return outcome


def _described(context: Context, protein: Protein, structure: Structure) -> Protein:
    """Store the base part of a file that was not known, and note its header."""
    columns = base_columns(structure)
    protein = replace(
        protein,
        atoms=len(structure.positions),
        atoms_key=parts.content_key(columns),
        labels_key=aspect_digest(structure, "labels")[:16],
        method=structure.method,
        b_factor_note=structure.b_factor_note or "",
        notes=tuple(" ".join(note.split()) for note in structure.notes),
        resolution=structure.resolution if math.isfinite(structure.resolution) else None,
        r_value=structure.r_value if math.isfinite(structure.r_value) else None,
    )
    if not context.dry_run and parts.part_fault(context.location, protein.base, protein.atoms):
        parts.write_part(context.location, protein.base, Values(columns))
    return protein


def _result(context: Context, features: FeatureSet, structure: Structure, job: Job) -> Result:
    location, atoms = context.location, len(structure.positions)
    attached = job.attached if features.attach else ()
    part = f"{features.folder}/{features.key(structure, attached)}"
    cached = parts.sound_blocks(location, part, atoms, tidy=not context.dry_run)
    if not all(_fits(features, values) for values in cached.values()):
        cached = {}
        if not context.dry_run:
            parts.remove_part(location, part)
    shapes = [shapes_of(values) for values in cached.values()]
    if not parts.gaps([range(atoms)], cached):
        if features.blocks and not context.dry_run:
            parts.pack(location, part, atoms)
        return Result(_held(features, part, next(iter(cached.values()))), False, shapes)
    # A dry run still pairs tables, to say what is wrong with them.
    if context.dry_run and not features.attach:
        return Result(Held(part), True)
    if features.blocks:
        return Result(Held(part), True, shapes, parts.gaps(features.blocks(atoms), cached))
    values = compute_whole(features, structure, attached)
    values = replace(values, note=values.note.encode(errors="backslashreplace").decode())
    if not context.dry_run:
        parts.write_part(location, part, values)
    return Result(_held(features, part, values), True, [shapes_of(values)])


def _fits(features: FeatureSet, values: Values) -> bool:
    """A cached part may date from before the store settled the lengths of the set's vectors."""
    shapes = shapes_of(values)
    return all(v.shape in (None, shapes.get(name)) for name, v in features.declared().items())


def _held(features: FeatureSet, part: str, values: Values) -> Held:
    optional = sorted(name for name in values.columns if name not in features.variables)
    return Held(part, tuple(optional), values.facts, values.note)


def _likeness(structure: Structure) -> tuple[str, bytes]:
    """Equal for two files of one protein, whatever their formats, headers, ligands or hydrogens."""
    atoms = structure.records
    own = ~atoms.hetero & np.isin(atoms.chain, list(set(structure.chain)))
    own &= ~np.isin(atoms.element, ("H", "D"))
    heavy = np.unique(atoms.positions[own] + 0.0, axis=0)
    return parts.content_key(base_columns(structure)), heavy.tobytes()
