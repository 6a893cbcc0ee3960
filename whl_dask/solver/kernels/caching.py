"""Numba's cache on disk, made safe against upgrades, damage and other processes.

Numba judges a cached kernel by its own file alone, although it inlines kernels and constants from
others. It also numbers a function's data files as they are added to one index, so two processes
that add different signatures at once can leave an index that leads to the other's machine code.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core import serialize
from numba.core.caching import FunctionCache, IndexDataCacheFile

from whl_dask import _code

#: No kernel imports from these layers.
_ABOVE_ALL = ("jobs/", "report/")
#: The solver imports from none of these either.
_ABOVE_SOLVER = ("learn/", "store/", "features/", "structure/", "files/", "hodge/")


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Raises RuntimeError if there is no folder to write to."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        is_solver = function.__module__.startswith("whl_dask.solver.")
        stamp = self._impl.locator.get_source_stamp(), _sources(is_solver)
        self._cache_file = _SealedFiles(self.cache_path, self._impl.filename_base, stamp)


class _SealedFiles:
    """An index and a data file for each signature and processor, with a checksum in the data."""

    def __init__(self, folder: str, name: str, stamp: object) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def load(self, key: Any) -> Any:
        """What was saved under a key, or None if that is absent, stale or damaged."""
        with suppress(Exception):  # Unpickling a damaged file can raise anything.
            seal, content = self._files(key).load(key)
            if seal == self._seal(key, content):
                return pickle.loads(content)
        return None

    def save(self, key: Any, data: Any) -> None:
        """Replace whatever is there. A full disk only costs compiling again."""
        if _code.has_changed():
            return
        files, content = self._files(key), serialize.dumps(data)
        with suppress(Exception):
            files.flush()
            files.save(key, (self._seal(key, content), content))

    def flush(self) -> None:
        """Nothing is stale that `load` would not refuse."""

    def _files(self, key: Any) -> Any:
        own = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:12]
        return IndexDataCacheFile(self._folder, f"{self._name}-{own}", self._stamp)

    def _seal(self, key: Any, content: bytes) -> bytes:
        return hashlib.sha256(repr((self._stamp, key)).encode() + content).digest()


@cache
def _sources(is_solver: bool) -> str:
    """A digest of every file that a kernel could draw on."""
    return _code.combined(_code.LOADED, _ABOVE_ALL + (_ABOVE_SOLVER if is_solver else ()))
