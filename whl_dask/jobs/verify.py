"""Check a store: its files against their checksums, and a sample of its values by solving again."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from distributed import Client

from whl_dask.errors import ParameterError, StoreError
from whl_dask.features.aspects import from_rows
from whl_dask.features.contract import Audit
from whl_dask.features.registry import BUILT_IN, built_in
from whl_dask.jobs.cluster import Progress, Stage, one_blas_thread
from whl_dask.jobs.needs import Needs
from whl_dask.store.format import catalog
from whl_dask.store.format.chunks import StoredRows
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.format.proteins import Protein, row_starts
from whl_dask.store.format.records import SetRecord, Version
from whl_dask.store.format.variables import BASE
from whl_dask.store.query.roster import read_contents
from whl_dask.store.write import recovery
from whl_dask.store.write.integrity import find_damage
from whl_dask.store.write.nesting import nesting_faults
from whl_dask.store.write.pointer import lost_record


@dataclass(frozen=True, kw_only=True)
class Sample:
    """How stored eigenvalues compare with those that the ``exact`` solver gives now.

    Attributes
    ----------
    atoms, seed
        How many atoms were solved again, and the seed that chose them.
    largest_error
        The largest relative error. Infinite if one side has a mode that the other lacks.
    protein_id, atom, mode
        Where it is: the atom counts from 0 within the protein, and the mode from 1.
    tolerance
        What is allowed: the store's tolerance, or that of ``exact`` if it is larger.
    feature_set
        The set that these are about. Of several with spectra, the nearest to its tolerance.
    """

    atoms: int
    seed: int
    largest_error: float
    protein_id: str
    atom: int
    mode: int
    tolerance: float
    feature_set: str = ""


@dataclass(frozen=True, kw_only=True)
class VerifyReport:
    """What `verify` found in one version.

    Attributes
    ----------
    damage
        One line per file that is missing, unreadable, cut or altered, and per nested store.
    sample
        None if none was asked for, or if the version's own files are damaged.
    """

    store: str
    version: int
    damage: list[str]
    sample: Sample | None

    @property
    def ok(self) -> bool:
        """Whether no file is damaged and the sample is within the tolerance."""
        sample = self.sample
        return not self.damage and (sample is None or sample.largest_error <= sample.tolerance)


def verify(
    store: StoreLike,
    *,
    client: Client | None = None,
    version: catalog.VersionLike = None,
    sample: int = 0,
    seed: int | None = None,
    progress: Progress | None = None,
) -> VerifyReport:
    """Check a version, its parts and the store's records. Writes nothing and takes no lock.

    Parameters
    ----------
    store
        A folder or an fsspec URL.
    client
        The cluster that does the work; by default it is done in this process.
    version
        As for `open_store`.
    sample
        Also solve this many random atoms again, with the ``exact`` solver.
    seed
        Chooses those atoms. By default each call takes others.
    progress
        Called with the name of a stage, the amount of it that is done, and its total.
    """
    if sample < 0 or (seed is not None and seed < 0):
        raise ParameterError("the size of the sample and its seed must be 0 or more")
    location = Location.of(store)
    found = catalog.find_version(location, version, recovery.read_version)
    record, proteins = read_contents(location, found)
    staged = partial(Stage, client=client, progress=progress, needs=Needs.to_read(location, record))
    audits = _audits(location, record, proteins) if sample else []
    damage = find_damage(location, record, proteins, staged("Checking the store"))
    compared = None
    if sample and not damage.version:
        seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
        stage = staged("Solving the sample's proteins")
        samples = (
            _sample(location, record, *each, proteins, sample, seed, stage) for each in audits
        )
        compared = max(samples, key=lambda each: each.largest_error / each.tolerance)
    faults = [*damage.faults, *(each.fault for each in recovery.bad_records(location))]
    faults = list(dict.fromkeys([*faults, *lost_record(location), *nesting_faults(location)]))
    return VerifyReport(
        store=str(location),
        version=record.version,
        damage=faults,
        sample=compared,
    )


def _audits(
    location: Location, version: Version, proteins: list[Protein]
) -> list[tuple[SetRecord, Audit]]:
    """The sets whose values can be checked. Only built-in ones can, so no user's code is run."""
    found = []
    for record in version.feature_sets:
        features = built_in(record.origin) if record.origin in BUILT_IN else None
        if features and features.audit and any(record.name in p.sets for p in proteins):
            if record.revision != features.revision:
                raise StoreError(
                    f"version {version.version} of {location} has method revision "
                    f"{record.revision}, so revision {features.revision} cannot check its values"
                )
            found.append((record, features.audit))
    if not found:
        raise ParameterError(f"version {version.version} of {location} has no spectra to sample")
    return found


def _sample(
    location: Location,
    version: Version,
    record: SetRecord,
    audit: Audit,
    proteins: list[Protein],
    size: int,
    seed: int,
    stage: Stage,
) -> Sample:
    placed = [
        pair
        for pair in zip(proteins, row_starts(proteins), strict=False)
        if record.name in pair[0].sets
    ]
    starts = row_starts([protein for protein, _ in placed])
    size = min(size, starts[-1])
    rows = np.sort(np.random.default_rng(seed).choice(starts[-1], size, replace=False))
    chosen = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    tasks = [
        (*pair, (own - start).tolist())
        for pair, start, own in zip(placed, starts, chosen, strict=False)
        if len(own)
    ]
    tasks.sort(key=lambda task: -task[0].atoms)
    error, name, atom, mode = max(
        stage(partial(_largest_error, location, version, record, audit), tasks)
    )
    return Sample(
        atoms=size,
        seed=seed,
        largest_error=error,
        protein_id=name,
        atom=atom,
        mode=mode,
        tolerance=max(audit.tolerance(record.parameters), audit.own_tolerance),
        feature_set=record.name,
    )


def _largest_error(
    location: Location,
    version: Version,
    record: SetRecord,
    audit: Audit,
    task: tuple[Protein, int, list[int]],
) -> tuple[float, str, int, int]:
    """The largest relative error among some atoms of a protein, with its id, atom and mode."""
    protein, start, atoms = task
    read = partial(StoredRows(location, version).read, start=start, stop=start + protein.atoms)
    structure = from_rows({name: read(name) for name in BASE}, protein.protein_id)
    with one_blas_thread:
        exact = audit.compute(structure, atoms, **record.parameters)
    stored = read(record.prefix + audit.variable)[atoms]
    errors = np.abs(stored - exact) / np.abs(exact)
    errors[np.isnan(errors)] = np.inf
    errors[np.isnan(stored) & np.isnan(exact)] = 0
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    return float(errors[row, column]), protein.protein_id, atoms[row], int(column) + 1
