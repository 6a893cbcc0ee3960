"""Find a feature set by name: built in, offered by an installed package, or in a user's module."""

import importlib
import os
import re
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from importlib.metadata import entry_points
from typing import Any

from whl_dask.errors import ParameterError
from whl_dask.features.contract import FeatureSet

#: Where each built-in set is defined. Such a module must import quickly, so it imports its
#: numerical code only when it computes.
BUILT_IN = {
    "whl": "whl_dask.features.whl.definition:WHL",
    "extras": "whl_dask.features.extras.definition:EXTRAS",
    "geometry": "whl_dask.features.geometry.definition:GEOMETRY",
    "tables": "whl_dask.features.tables.definition:TABLES",
    "fields": "whl_dask.features.fields.definition:FIELDS",
    "residue_graph": "whl_dask.features.graph.definition:GRAPH",
    # It needs the trained model, so it is defined in that layer, and only named here.
    "flexibility": "whl_dask.learn.flexibility_set:FLEXIBILITY",
}

#: What a new store gets unless it is told otherwise.
DEFAULT = ("whl", "extras")

#: The set that `Parameters`, their flags, a version's ``parameters`` and a report's ``computed``
#: are about.
CORE = "whl"

#: The set that reads what ``--table`` attaches.
ATTACHED = "tables"

#: Names that mean something else to ``cv --features``.
RESERVED = ("consensus", "user", "own")

ENTRY_POINT_GROUP = "whl_dask.feature_sets"

_DOTTED = r"[^\W\d]\w*(?:\.[^\W\d]\w*)*"


def built_in(name: str) -> FeatureSet:
    """A set of this package. Imports no user's code."""
    module, _, attribute = BUILT_IN[name].partition(":")
    features: FeatureSet = getattr(importlib.import_module(module), attribute)
    return features


def installed() -> dict[str, str]:
    """The ``module:function`` of each set that an installed package offers, by its entry's name."""
    found = entry_points(group=ENTRY_POINT_GROUP)
    return {entry.name: f"{entry.module}:{entry.attr}" for entry in found}


def find(source: str, folder: str | None = None) -> FeatureSet:
    """The set that a name or ``module:function`` stands for.

    A module that is not on Python's path is also looked for in `folder`. Nothing but an object
    made by the decorator is ever returned, so a store's record cannot have other code called.

    Raises
    ------
    ParameterError
        If there is no such set, or its module fails to import.
    """
    if source in BUILT_IN:
        return built_in(source)
    reference = source if ":" in source else installed().get(source)
    if reference is None:
        raise ParameterError(
            f"there is no feature set {source!r}: name one of "
            f"{', '.join([*BUILT_IN, *installed()])}, or your own as module:function"
        )
    module, _, attribute = reference.partition(":")
    if module == "__main__" or "<locals>" in attribute:
        found = vars(sys.modules["__main__"]).get(attribute) if module == "__main__" else None
        if not isinstance(found, FeatureSet):
            raise ParameterError(f"{attribute} was defined in a notebook, a script or a function")
        return found
    # Importing a package's __main__ would run it as a program.
    if not re.fullmatch(f"{_DOTTED}:{_DOTTED}", reference) or module.endswith(".__main__"):
        raise ParameterError(
            f"{reference!r} is not of the form module:function, such as mymodule:heights for the "
            "function heights in mymodule.py"
        )
    found = _imported(module, folder)
    for step in attribute.split("."):
        found = getattr(found, step, None)
    if found is None:
        raise ParameterError(f"the module {module} has nothing named {attribute}")
    if not isinstance(found, FeatureSet):
        raise ParameterError(f"{reference} is not decorated with @whl_dask.feature_set")
    # The sets that one factory makes differ only in the names that the module gives them.
    return replace(
        found, source=source, origin=reference if "<locals>" in found.origin else found.origin
    )


def _imported(module: str, folder: str | None) -> Any:
    top = module.partition(".")[0]
    is_there = folder and any(os.path.exists(f"{folder}/{top}{end}") for end in ("", ".py"))
    if folder and is_there and folder not in sys.path:
        # At the end, so that a file in that folder cannot stand in for an installed module.
        sys.path.append(folder)
    importlib.invalidate_caches()
    try:
        with redirect_stdout(sys.stderr):  # Standard output may be for one JSON object.
            return importlib.import_module(module)
    except (Exception, SystemExit) as error:
        raise ParameterError(
            f"the module {module} cannot be imported ({type(error).__name__}: {error})"
        ) from error
