"""Send feature sets to workers that may not be able to import them."""

import importlib.util
import io
import os
import pickle
import socket
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from whl_dask import _code
from whl_dask.errors import ParameterError
from whl_dask.features import registry
from whl_dask.features.computing import FeatureError
from whl_dask.features.contract import FeatureSet
from whl_dask.jobs import gate
from whl_dask.store.format.records import SetRecord

#: The digest of each user's package when this process first used it, and so of the code it runs.
_IN_USE: dict[str, str] = {}
#: The source, signature and digest of each set that this process has found equal to its own.
_EQUAL: set[tuple[str, str, str]] = set()


@dataclass(frozen=True)
class Shipped:
    """A set in two forms: by value, and as what a worker could import instead.

    Attributes
    ----------
    pickled
        Empty if the set cannot be pickled.
    folder
        Where the client has its module, unless that is installed.
    python
        The Python whose bytecode `pickled` holds, if it holds any.
    package, code
        The user's package that defines the set, if any, and a digest of the client's copy.
    sender
        The client's host and process id.
    """

    pickled: bytes
    record: SetRecord
    folder: str | None
    python: tuple[int, ...] = ()
    package: str = ""
    code: str = ""
    sender: tuple[str, int] = field(default_factory=lambda: _this_process())

    def load(self) -> FeatureSet:
        """The set, on a worker. One that lacks it, or has other code for it, is refused."""
        cause = ""
        if self.python not in ((), sys.version_info[:2]):
            cause = f"it has another Python than the client's {'.'.join(map(str, self.python))}; "
        elif self.pickled:
            try:
                features = _unpickled(self.pickled)
            except Exception as error:  # Unpickling runs imports, which can raise anything.
                cause = f"{type(error).__name__}: {error}; "
            else:
                # Of an installed package only the function is sent, and it calls the worker's own.
                is_used = self.package and not self.folder and _is_importable(self.package)
                if is_used and (self.record.source, self.record.signature, self.code) not in _EQUAL:
                    self._own_copy("")
                return features
        return self._own_copy(cause)

    def _own_copy(self, cause: str) -> FeatureSet:
        record, is_at_home = self.record, self.sender == _this_process()
        subject = f"the feature set {record.name!r}"
        try:
            found = registry.find(record.source, self.folder).named(record.name)
        except ParameterError as error:
            if is_at_home:
                raise FeatureError(f"it cannot be loaded ({cause}{error})") from error
            gate.refuse(f"cannot load {subject} ({cause}{error}): install what it needs there")
        found = replace(found, parameters=record.parameters, variables=record.variables)
        if self.package not in _IN_USE:
            _IN_USE[self.package] = _code_of(self.package)
        if (found.signature, _IN_USE[self.package]) == (record.signature, self.code):
            _EQUAL.add((record.source, record.signature, self.code))
        elif not is_at_home:
            gate.refuse(
                f"has another release of {subject}: install the client's "
                f"{self.package or 'module'} there, and restart it"
            )
        return found


class AbsentModuleError(FeatureError):
    """A set's failure, with the module that it could not import, the host and the worker."""

    def __str__(self) -> str:
        return str(self.args[0])

    def blame_the_worker(self) -> None:
        """On the client, end the run if the module is here. Otherwise the set is at fault."""
        from whl_dask.jobs.vetting import unfit

        _, module, host, address = self.args
        if _is_importable(module):
            raise unfit(host, address, gate.lacking(module))


@contextmanager
def naming_absent_modules() -> Iterator[None]:
    """Make an AbsentModuleError of a set's failure to import a module while it ran."""
    try:
        yield
    except FeatureError as error:
        if isinstance(cause := error.__cause__, ModuleNotFoundError) and cause.name:
            raise AbsentModuleError(str(error), cause.name, *gate.whereabouts()) from None
        raise


def ship(features: FeatureSet) -> Shipped:
    """Pack a set, with the modules beside its own unless they are installed.

    Raises
    ------
    ParameterError
        If it can be neither pickled nor imported.
    """
    module = features.origin.partition(":")[0]
    folder = None if features.origin in registry.BUILT_IN else _folder_of(module)
    try:
        with _by_value(folder), io.BytesIO() as file:
            pickler = _Pickler(file)
            pickler.dump(features)
            pickled, python = file.getvalue(), sys.version_info[:2] if pickler.has_code else ()
    except Exception as error:
        if module == "__main__" or "<locals>" in features.origin:
            raise ParameterError(
                f"the feature set {features.name!r} cannot be sent to workers ({error}): "
                "define it in a module that they can import"
            ) from error
        pickled, python = b"", ()
    is_named = features.origin not in registry.BUILT_IN and "<locals>" not in features.source
    package = _package_of(module) if is_named and module != "__main__" else ""
    code = _code_of(package) if package and _is_found(features) else ""
    return Shipped(pickled, SetRecord.of(features), folder, python, package if code else "", code)


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _package_of(module: str) -> str:
    """Its outermost package that is no mere namespace, which other distributions may share."""
    steps = module.split(".")
    names = (".".join(steps[:count]) for count in range(1, len(steps) + 1))
    return next((name for name in names if getattr(sys.modules.get(name), "__file__", None)), "")


def _is_found(features: FeatureSet) -> bool:
    """Whether a set's source leads to its revision, as that of a stand-in does not."""
    with suppress(ParameterError):
        return registry.find(features.source).revision == features.revision
    return False


def _is_importable(module: str) -> bool:
    with suppress(ImportError, ValueError):
        return module in sys.modules or importlib.util.find_spec(module) is not None
    return False


def _code_of(package: str) -> str:
    """A digest of the Python files of an imported package."""
    digests = [_code.file_digests(place) for place in _places_of(package)]
    python = {n: d for each in digests for n, d in each.items() if not n or n.endswith(".py")}
    return _code.combined(python) if python else ""


def _places_of(module: str) -> list[str]:
    """The folders of an imported package, or the file of an imported module."""
    found = sys.modules.get(module)
    file = getattr(found, "__file__", None)
    return list(getattr(found, "__path__", ())) or ([file] if file else [])


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also copies functions under ``functools.lru_cache``, which cloudpickle would only name."""

    has_code = False

    def reducer_override(self, value: Any) -> Any:
        self.has_code = self.has_code or isinstance(value, CodeType)
        if isinstance(value, type(_unpickled)):
            copied = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
            if value.__module__.partition(".")[0] in copied:
                return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return lru_cache(**options)(function)


@lru_cache(maxsize=32)
def _unpickled(pickled: bytes) -> FeatureSet:
    features: FeatureSet = pickle.loads(pickled)
    return features


def _folder_of(module: str) -> str | None:
    """The folder that holds a module's top package, or None if that is installed."""
    if not (places := _places_of(module.partition(".")[0])):
        # A notebook imports from the working directory.
        return os.getcwd() if module == "__main__" else None
    folder = Path(places[0]).absolute().parent
    is_installed = folder.name in ("site-packages", "dist-packages")
    return None if is_installed or folder == Path(sysconfig.get_path("stdlib")) else str(folder)


@contextmanager
def _by_value(folder: str | None) -> Iterator[None]:
    """Have cloudpickle copy the code of the modules in a folder, and not only name it."""
    known = {"__main__", __name__.partition(".")[0], *cloudpickle.list_registry_pickle_by_value()}
    names = [name for name in list(sys.modules) if folder and name.isidentifier()]
    added = []
    for name in names:
        if name not in known and not name.startswith("__") and _folder_of(name) == folder:
            with suppress(ValueError):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                added.append(sys.modules[name])
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
