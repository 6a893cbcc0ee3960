"""Become a store's writer, and publish versions."""

import errno
import hashlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TypeAlias

import locket

from whl_dask._version import __version__
from whl_dask.errors import StoreError
from whl_dask.protein.parameters import METHOD_REVISION, Parameters
from whl_dask.store import assembly, catalog
from whl_dask.store.location import Location, unfinished_name
from whl_dask.store.reading import read_proteins
from whl_dask.store.records import (
    FORMAT_VERSION,
    Marker,
    Provenance,
    RecordedInputs,
    Source,
    Version,
)
from whl_dask.store.variables import ATOM_VARIABLES, Protein

#: Applies a function to every chunk, anywhere and in any order, and yields the results.
ChunkMap: TypeAlias = Callable[
    [Callable[[assembly.Chunk], dict[str, str]], list[assembly.Chunk]], Iterable[dict[str, str]]
]

#: What a file system answers when it has no locks, or no links.
_UNSUPPORTED = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EPERM, errno.EINVAL}


class Writer:
    """A store that is open for writing. Get one from `open_writer`.

    Attributes
    ----------
    version, proteins
        The newest version, if there is one, and its proteins in order.
    """

    def __init__(self, location: Location, parameters: Parameters | None) -> None:
        self.location = location
        wanted = asdict(parameters) if parameters else {}
        # Read before the check: a version that appears later makes `publish` fail.
        self.version = catalog.newest_version(location)
        self.parameters = catalog.settle_parameters(location, **wanted)
        self.proteins = read_proteins(location, self.version) if self.version else []

    def record(self, source: Source) -> None:
        """Remember the inputs of a build."""
        before = catalog.recorded_inputs(self.location)
        others = [other for other in before.sources if other != source] if before else []
        after = RecordedInputs(parameters=asdict(self.parameters), sources=[*others, source])
        if after != before:
            self.location.write(catalog.INPUTS, after.encode())

    def publish(self, proteins: Sequence[Protein], map_chunks: ChunkMap = map) -> Version:
        """Make `proteins` the next version.

        Each must be in the newest version or have all its parts. The group is written under a
        name of its own, and the creation of its record in the log is the one step that
        publishes it.
        """
        number = self.version.version + 1 if self.version else 1
        layout = assembly.Layout(
            location=self.location,
            path=f"versions/{number:06d}-{secrets.token_hex(4)}",
            atoms=sum(protein.atoms for protein in proteins),
            modes=self.parameters.modes,
            chunk_rows=assembly.chunk_rows(number),
            previous=self.version,
        )
        try:
            version = self._assemble(number, layout, proteins, map_chunks)
        except BaseException:
            self._discard(layout.path)
            raise
        try:
            self.location.create(catalog.log_name(number), version.encode())
        except FileExistsError:
            # An object store may say this of our own request, if it had to be sent twice.
            if catalog.read_version(self.location, number).path != layout.path:
                self._discard(layout.path)
                raise StoreError(
                    f"another writer published version {number} of {self.location} first. "
                    "What was computed is kept: run the command again"
                ) from None
        self.version, self.proteins = version, list(proteins)
        _point_current(self.location, version)
        return version

    def _assemble(
        self,
        number: int,
        layout: assembly.Layout,
        proteins: Sequence[Protein],
        map_chunks: ChunkMap,
    ) -> Version:
        checksums: dict[str, str] = {}
        chunks = list(assembly.plan_chunks(layout, proteins, self.proteins))
        for written in map_chunks(partial(assembly.write_chunk, layout), chunks):
            checksums |= written
        provenance = Provenance(
            format_version=FORMAT_VERSION,
            version=number,
            created=datetime.now(UTC),
            package_version=__version__,
            parameters=asdict(self.parameters),
            method_revision=METHOD_REVISION,
            tolerance=self.parameters.tolerance,
        )
        checksums |= assembly.write_frame(layout, provenance, proteins)
        listing = "".join(f"{checksums[name]}  {name}\n" for name in sorted(checksums)).encode()
        self.location.write(f"{layout.path}.sha256", listing)

        old = {protein.protein_id: protein for protein in self.proteins}
        new = {protein.protein_id: protein for protein in proteins}
        return Version(
            **provenance.model_dump(),
            path=layout.path,
            checksums=hashlib.sha256(listing).hexdigest(),
            proteins=len(proteins),
            atoms=layout.atoms,
            variables=list(ATOM_VARIABLES),
            added=[name for name in new if name not in old],
            changed=[name for name in new if name in old and new[name] != old[name]],
            removed=[name for name in old if name not in new],
        )

    def _discard(self, path: str) -> None:
        with suppress(OSError):
            self.location.remove(path)
            self.location.remove(f"{path}.sha256")


@contextmanager
def open_writer(location: Location, parameters: Parameters | None = None) -> Iterator[Writer]:
    """Open a store for writing, creating it if the folder is absent or empty.

    Raises
    ------
    StoreError
        If the folder holds something else, the store has other parameters or a newer format,
        or another process is writing to it.
    """
    if not catalog.is_store(location):
        with suppress(FileExistsError):
            marker = Marker(format="whl-dask", format_version=FORMAT_VERSION)
            location.create(catalog.MARKER, marker.encode())
    with _locked(location):
        writer = Writer(location, parameters)
        if writer.version:
            _point_current(location, writer.version)
        yield writer


@contextmanager
def _locked(location: Location) -> Iterator[None]:
    """Turn a second writer away early. The system frees the lock when its holder dies.

    Where there are no locks the store is still safe: of two writers, one fails to publish.
    """
    with ExitStack() as stack:
        if location.is_local:
            try:
                stack.enter_context(locket.lock_file(location.url("lock"), timeout=0))
            except locket.LockError:
                raise StoreError(
                    f"another process is writing to {location}: try again when it has finished"
                ) from None
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
        yield


def _point_current(location: Location, version: Version) -> None:
    """Aim the link ``current`` at a version. It serves plain xarray; we never read through it."""
    current = Path(location.url("current"))
    if not location.is_local or (current.is_symlink() and os.readlink(current) == version.path):
        return
    link, aside = (current.with_name(unfinished_name()) for _ in range(2))
    try:
        link.symlink_to(version.path, target_is_directory=True)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    # A copy that followed the link left a folder, which must not pass for the newest version.
    if current.is_dir() and not current.is_symlink():
        current.rename(aside)
    if link.is_symlink():
        link.replace(current)
    shutil.rmtree(aside, ignore_errors=True)
