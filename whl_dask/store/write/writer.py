"""Become a store's writer, and publish versions."""

import gzip
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, TypeAlias

from whl_dask._version import __version__
from whl_dask.errors import StoreError
from whl_dask.features.registry import CORE, built_in
from whl_dask.store.format import catalog, chunks, parts
from whl_dask.store.format.location import Location
from whl_dask.store.format.proteins import Protein, changes
from whl_dask.store.format.records import (
    FORMAT_VERSION,
    Marker,
    Pending,
    Provenance,
    RecordedInputs,
    Roster,
    SetRecord,
    Version,
    read_record,
)
from whl_dask.store.format.variables import Contents
from whl_dask.store.query.roster import read_contents, roster_name
from whl_dask.store.write import assembly, attempts, recovery
from whl_dask.store.write.frame import frame_files
from whl_dask.store.write.locking import Tenure, locked
from whl_dask.store.write.nesting import refuse_nesting
from whl_dask.store.write.pointer import point_current

_MARKER = Marker(format="whl-dask", format_version=FORMAT_VERSION)

#: Applies a function to every item, anywhere and in any order, and yields the results.
Mapper: TypeAlias = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


class Writer:
    """A store that is open for writing. Get one from `open_writer`; one made directly only looks.

    Attributes
    ----------
    version, proteins
        The newest version, if there is one, and its proteins in order. Damaged records are read as
        they would be after a repair.
    """

    def __init__(self, location: Location, tenure: Tenure | None = None) -> None:
        self.location = location
        self.tenure = tenure or Tenure(location)
        # A version that appears after this makes `publish` fail.
        newest = recovery.newest_version(location)
        self.version: Version | None = None
        self.proteins: list[Protein] = []
        if newest:
            self.version, self.proteins = read_contents(location, newest)

    def upgrade(self) -> None:
        """Mark the store as one of today's format, before anything of that format is written.

        This one file is the whole migration: older versions and their parts are read as they are.
        """
        if read_record(self.location, catalog.MARKER, Marker) != _MARKER:
            self.location.write(catalog.MARKER, _MARKER.encode())

    def record(self, inputs: RecordedInputs | None) -> None:
        """Replace the recorded inputs."""
        location = self.location
        if inputs is None:
            recovery.keep_copy(location, catalog.INPUTS, None)
            location.remove(catalog.INPUTS)
        elif not inputs.ask_the_same(recovery.recorded_inputs(location, if_lost=True)):
            self.upgrade()
            recovery.keep_copy(location, catalog.INPUTS, inputs)
            location.write(catalog.INPUTS, inputs.encode())

    def spare(self, names: Iterable[str] = (), *, unfinished: bool = False) -> None:
        """Keep `gc` from these unpublished parts, or from any that an `unfinished` run writes."""
        keys = sorted(set(map(parts.key_of, names)))
        if keys or unfinished:
            self.upgrade()
            self.location.write(catalog.PENDING, Pending(keys=keys, unfinished=unfinished).encode())
        else:
            self.location.remove(catalog.PENDING)

    def publish(
        self,
        proteins: Sequence[Protein],
        records: Sequence[SetRecord],
        map_chunks: Mapper = map,
        bad_files: Collection[str] | None = None,
    ) -> Version:
        """Make `proteins`, with the feature sets of `records`, the next version.

        Their values must be in the newest version or in their parts. If that version is damaged,
        `bad_files` has the files of its group that must not be shared. The new group is written
        under a name of its own, and the creation of its record in the log is the one step that
        publishes it.
        """
        self.upgrade()
        number, contents = self._next_number(), Contents(records)
        # The lists of ids grow with the store, and no task needs them.
        no_ids: dict[str, Any] = {"added": [], "changed": [], "removed": []}
        layout = assembly.Layout(
            location=self.location,
            path=attempts.begin(self.location, number),
            contents=contents,
            chunk_rows=assembly.chunk_length(
                number, self.version, self.proteins, proteins, contents
            ),
            previous=self.version.model_copy(update=no_ids) if self.version else None,
        )
        try:
            version = self._assemble(number, layout, proteins, map_chunks, bad_files)
            self.tenure.confirm()
        except BaseException as error:
            try:
                if isinstance(error, OSError | StoreError):
                    # Files that vanish under a writer are only the symptom of this.
                    with suppress(OSError):
                        attempts.require_ticket(self.location, layout.path)
            finally:
                attempts.delete(self.location, layout.path)
            raise
        try:
            attempts.commit(self.location, version)
        except (OSError, StoreError):
            with suppress(OSError, StoreError):
                if attempts.revoke(self.location, layout.path):
                    attempts.delete(self.location, layout.path)
            raise
        self.version, self.proteins = version, list(proteins)
        point_current(self.location, version)
        # The version is published, so nothing that goes wrong now may say otherwise.
        with suppress(OSError, StoreError):
            attempts.discard(self.location, [number], keep=version.path)
            recovery.update_copies(self.location)
        return version

    def _assemble(
        self,
        number: int,
        layout: assembly.Layout,
        proteins: Sequence[Protein],
        map_chunks: Mapper,
        bad_files: Collection[str] | None,
    ) -> Version:
        listed = chunks.read_listing(self.location, self.version) if self.version else {}
        sound = {name: digest for name, digest in listed.items() if name not in (bad_files or ())}
        planned = list(assembly.plan_chunks(layout, proteins, self.proteins, sound))
        checksums: dict[str, str] = {}
        for written in map_chunks(partial(assembly.write_chunk, layout), planned):
            checksums |= written
        provenance = self._provenance(number, layout.contents.records)
        frame = frame_files(provenance, layout.contents, proteins, layout.chunk_rows)
        checksums |= {name: layout.put(name, data, sound) for name, data in frame.items()}
        roster = Roster(path=layout.path, proteins=list(proteins))
        self.location.write(roster_name(layout.path), gzip.compress(roster.encode(), 3, mtime=0))
        listing = chunks.encode_listing(checksums)
        self.location.write(chunks.listing_name(layout.path), listing)

        added, changed, removed = changes(self.proteins, proteins)
        return Version(
            **provenance.model_dump(),
            feature_sets=layout.contents.records,
            path=layout.path,
            checksums=chunks.checksum(listing),
            proteins=len(proteins),
            atoms=sum(protein.atoms for protein in proteins),
            chunk_rows=layout.chunk_rows,
            variables=list(layout.contents.variables),
            added=added,
            changed=changed,
            removed=removed,
            repair=bad_files is not None,
        )

    def _provenance(self, number: int, records: Sequence[SetRecord]) -> Provenance:
        created = datetime.now(UTC)
        if self.version:
            # Readers search versions by time, so a clock that is behind must not reorder them.
            created = max(created, self.version.created + timedelta(microseconds=1))
        core = next((record for record in records if record.name == CORE), None)
        audit = built_in(CORE).audit
        return Provenance(
            format_version=FORMAT_VERSION,
            version=number,
            created=created,
            package_version=__version__,
            parameters=core.parameters if core else {},
            method_revision=core.revision if core else None,
            tolerance=audit.tolerance(core.parameters) if core and audit else None,
        )

    def discard_attempts(self) -> None:
        """Delete what writers that died left of a version, which may fill the disk."""
        number = self._next_number()
        attempts.discard(
            self.location, [number - 1, number], self.version.path if self.version else ""
        )

    def _next_number(self) -> int:
        # Removed versions are the highest on record if the newest record was lost after a `gc`.
        removed = catalog.version_numbers(self.location, removed=True)
        return max([self.version.version if self.version else 0, *removed]) + 1


@contextmanager
def open_writer(location: Location) -> Iterator[Writer]:
    """Open a store for writing, creating it if the folder is absent or empty.

    Raises
    ------
    StoreError
        If the folder holds something else or lies in another store, the store has a newer format,
        or another process is writing to it.
    """
    if location.is_web:
        raise StoreError(f"{location} is read-only over HTTP: give its own folder or bucket")
    if not catalog.is_store(location):
        refuse_nesting(location)
        with suppress(FileExistsError):
            location.create(catalog.MARKER, _MARKER.encode())
    with locked(location) as tenure:
        writer = Writer(location, tenure)
        writer.discard_attempts()
        if writer.version:
            point_current(location, writer.version)
        yield writer
