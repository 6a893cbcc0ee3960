"""One writer at a time: a lease, which every host sees, and a file lock where there are any.

A file lock alone is not enough. Lustre with ``localflock``, and NFS with ``nolock``, grant one to
each host.
"""

import errno
import os
import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import locket
import psutil

from whl_dask.errors import StoreError
from whl_dask.store.format.location import Location
from whl_dask.store.format.records import DamagedRecordError, Lease, read_record

#: What a file system answers when it has no locks, or no links. 524 is Linux's own ENOTSUPP, and
#: on macOS ENOTSUP is not EOPNOTSUPP.
UNSUPPORTED = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524}
UNSUPPORTED |= {errno.EPERM, errno.EINVAL}

#: Ends the message of a run that was stopped through no fault of its inputs.
AGAIN = "What was computed is kept: run the command again"

_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}

#: How long a lease outlives its last renewal. It is renewed six times as often.
LEASE_SECONDS = 90.0


class Tenure:
    """One writer's hold on a store.

    Attributes
    ----------
    name
        The file of its lease. No copy of the store that was made earlier has it.
    """

    def __init__(self, location: Location) -> None:
        self.name = f"leases/{secrets.token_hex(8)}.json"
        self._location = location
        self._is_written = self._is_lost = False

    def confirm(self) -> None:
        """Raise StoreError if another writer has taken over."""
        if self._is_lost or (self._is_written and not self._location.exists(self.name)):
            self._is_lost = True
            raise StoreError(
                f"another writer took over {self._location} while this one was silent. {AGAIN}"
            )

    def renew(self) -> None:
        """Write the lease, unless it has been lost."""
        self.confirm()
        expires = datetime.now(UTC) + timedelta(seconds=LEASE_SECONDS)
        lease = Lease(
            host=socket.gethostname(), machine=_machine(), pid=os.getpid(), expires=expires
        )
        self._location.write(self.name, lease.encode())
        self._is_written = True


@contextmanager
def locked(location: Location) -> Iterator[Tenure]:
    """Be the store's only writer, or raise StoreError at once.

    Each writes its lease and then looks for others, so of two who start together, at least one
    backs off.
    """
    tenure, finished = Tenure(location), threading.Event()

    def keep_renewing() -> None:
        while not finished.wait(LEASE_SECONDS / 6):
            with suppress(OSError, StoreError):
                tenure.renew()

    renewer = threading.Thread(target=keep_renewing, name="whl-dask-lease", daemon=True)
    with ExitStack() as stack:
        has_lock = location.is_local and _lock_file(location, stack)
        renewer.start()
        try:
            try:
                tenure.renew()
            except OSError as error:
                # `gc` must work on a full disk, where no other host can begin to write either.
                if not (has_lock and error.errno in _NO_ROOM):
                    raise
            for name in location.names("leases"):
                if f"leases/{name}" != tenure.name:
                    _clear(location, f"leases/{name}")
            yield tenure
        finally:
            finished.set()
            renewer.join()
            with suppress(OSError, StoreError):
                location.remove(tenure.name)


def _lock_file(location: Location, stack: ExitStack) -> bool:
    """Take the lock that the system frees when its holder dies. False if it has none to give."""
    try:
        stack.enter_context(locket.lock_file(location.url("lock"), timeout=0))
    except locket.LockError:
        raise StoreError(
            f"another process is writing to {location}: try again when it has finished"
        ) from None
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
        return False
    return True


def _clear(location: Location, name: str) -> None:
    """Delete the lease of a dead writer, or raise StoreError for that of a living one."""
    # A lease is written whole, so only a crash leaves one damaged.
    with suppress(FileNotFoundError, DamagedRecordError):
        lease = read_record(location, name, Lease)
        left = (lease.expires - datetime.now(UTC)).total_seconds()
        is_here = lease.host == socket.gethostname() and lease.machine in ("", _machine())
        if left > 0 and not (is_here and _has_ended(lease.pid)):
            raise StoreError(
                f"another process is writing to {location} (process {lease.pid} on {lease.host}): "
                f"try again when it has finished, or in {left:.0f} s if it has died"
            )
    location.remove(name)


def _machine() -> str:
    """Equal for two processes only if they can see each other by their process ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii").strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


def _has_ended(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
