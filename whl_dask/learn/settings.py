"""Every choice of a cross-validation, as one frozen value. Imports only the standard library."""

import os
from dataclasses import dataclass
from numbers import Integral
from typing import cast

from whl_dask.errors import ParameterError

LEVELS = ("protein", "atom")
ROWS = ("all", "paired")

#: The models that read a feature set. The others have inputs of their own.
REGRESSORS = ("gbr", "ranked", "hist")
#: The models that `train` saves.
TRAINED = ("predictor", "network")
MODELS = (*REGRESSORS, *TRAINED, "gnm", "wcn", "mean")

#: How many networks `train` makes one model of, unless it is told otherwise.
MEMBERS = 4

#: Common values of `Settings.features`, and the groups of variables that each stands for.
FEATURE_SETS = {
    "whl": ("whl",),
    "consensus": ("whl", "extras"),
    "extras": ("extras",),
    "geometry": ("geometry",),
    "geometry+whl": ("geometry", "whl"),
    "geometry+extras": ("geometry", "extras"),
    "geometry+consensus": ("geometry", "whl", "extras"),
    "user": ("user",),
    "whl+user": ("whl", "user"),
    "consensus+user": ("whl", "extras", "user"),
}

#: What a plan has for `features` if its model is not one of `REGRESSORS`.
OWN_FEATURES = "own"

#: Increment when a change to features or fitting alters predictions, so that folds kept in a store
#: are not reused.
LEARNING_REVISION = 2

#: scikit-learn seeds its generators with 32 bits.
MAX_SEED = 2**32 - 1


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that, with the data, decides the scores of a cross-validation.

    Attributes
    ----------
    features
        One or more of the store's feature sets, joined by ``+``. ``whl`` is β₀ and the lowest
        non-zero eigenvalues, ``consensus`` is ``whl+extras``, and ``user`` is the columns that
        attached tables add.
    level
        ``protein`` keeps the atoms of a protein in one fold; ``atom`` deals them out singly.
    modes
        Number of eigenvalues per atom (k). None stands for all that are stored. Only the
        predictor can do with 0.
    model
        ``gbr`` is the paper's regressor, ``ranked`` a quicker program for it, and ``hist`` a much
        quicker relative. ``predictor`` and ``network`` are what `train` fits. ``gnm``, ``wcn``
        and ``mean`` are baselines.
    folds
        Number of folds.
    seed
        Seeds both the shuffle before the split and the regressor.
    rows
        ``paired`` leaves out the atoms that lack a row in an attached table.
    clusters
        Path of a table whose clusters of proteins are each kept in one fold, or empty.
    """

    features: str = "whl"
    level: str = "protein"
    modes: int | None = None
    model: str = "gbr"
    folds: int = 10
    seed: int = 0
    rows: str = "all"
    clusters: str = ""

    # These are no fields here: only `NetworkSettings` can choose them.
    label = "b_factor"
    epochs = cast(int | None, None)

    def __post_init__(self) -> None:
        for name, choices in (("level", LEVELS), ("model", MODELS), ("rows", ROWS)):
            if getattr(self, name) not in choices:
                raise ParameterError(
                    f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}"
                )
        object.__setattr__(self, "clusters", os.fspath(self.clusters))
        if self.model not in REGRESSORS and self.features not in ("whl", OWN_FEATURES):
            raise ParameterError(f"the model {self.model} has its own features: name no set")
        if self.model == "network" and self.modes is not None:
            raise ParameterError("the network reads no spectra: give no number of modes")
        if self.epochs is not None:
            self._require_whole("epochs", lowest=1)
        if self.level == "atom" and (self.model in TRAINED or self.clusters):
            what = "clusters are" if self.clusters else f"the {self.model} is"
            raise ParameterError(f"{what} for the protein level only")
        if self.level == "protein" and self.model == "mean":
            raise ParameterError("a protein's own mean is a baseline for the atom level only")
        if self.modes is not None:
            self._require_whole("modes", lowest=0 if self.model == "predictor" else 1)
        self._require_whole("folds", lowest=2)
        self._require_whole("seed", lowest=0)
        if self.seed > MAX_SEED:
            raise ParameterError(f"seed must be at most {MAX_SEED}, not {self.seed}")

    def _require_whole(self, name: str, lowest: int) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
            raise ParameterError(f"{name} must be a whole number from {lowest} up, not {value!r}")
        # NumPy's integers do not serialise to JSON.
        object.__setattr__(self, name, int(value))


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(Settings):
    """`Settings` with the choices that only ``model="network"`` has.

    Attributes
    ----------
    label
        The variable to learn.
    epochs
        The passes over the store. None stands for 12.
    """

    label: str = "b_factor"
    epochs: int | None = None

    def __post_init__(self) -> None:
        if self.model != "network":
            raise ParameterError("only the model network takes a label or a number of epochs")
        super().__post_init__()
