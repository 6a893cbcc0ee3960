"""Cross-validation results, kept beside the version that they came from.

``results/VERSION/KEY/`` holds one file per finished fold, and ``result.json`` once all are there.
Each file appears whole, and equal settings give equal folds, so writers need no lock. A network's
folds also have a checkpoint each, which holds the trained network in the end.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import AwareDatetime

from whl_dask._version import __version__
from whl_dask.errors import StoreError
from whl_dask.features.contract import Scalars
from whl_dask.store.format.catalog import VersionLike, find_version, log_name
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.format.records import Record, Version, read_record
from whl_dask.store.query.reading import open_store, reporting_damage

_SUMMARY = "result.json"


class ResultRecord(Record):
    """results/VERSION/KEY/result.json: a finished cross-validation. Written after its folds."""

    version: int
    created: AwareDatetime
    package_version: str
    parameters: Scalars
    """Those of the version's spectra."""
    settings: Scalars
    """The options of the cross-validation."""
    regressor: dict[str, Any]
    """Its class, its arguments and the release of scikit-learn."""
    scores: dict[str, Any]


@dataclass(frozen=True)
class ResultFolder:
    """The files of one cross-validation of one version."""

    location: Location
    version: Version
    key: str

    @property
    def path(self) -> str:
        """The folder's name within the store."""
        return f"{_results_of(self.version)}/{self.key}"

    def read_fold(self, fold: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """A fold's rows and predictions. Raises StoreError if it is missing or damaged."""
        name = self._fold_name(fold)
        try:
            with np.load(io.BytesIO(self.location.read(name)), allow_pickle=False) as arrays:
                return arrays["row"], arrays["predicted"]
        except Exception as error:  # An altered zip file raises much besides BadZipFile.
            raise StoreError(
                f"{self.location.url(name)} is missing or damaged ({error}): run that cv again"
            ) from error

    def write_fold(self, fold: int, rows: NDArray[np.intp], predicted: NDArray[np.float64]) -> None:
        """Keep the predictions for the rows that a fold holds out."""
        packed = io.BytesIO()
        np.savez(packed, row=rows.astype(np.int64), predicted=predicted)
        self._write(self._fold_name(fold), packed.getvalue())

    def read_checkpoint(self, fold: int) -> bytes:
        """The latest checkpoint of a fold's network, or no bytes if there is none."""
        with suppress(OSError):
            return self.location.read(f"{self.path}/checkpoint-{fold}.npz")
        return b""

    def write_checkpoint(self, fold: int, content: bytes) -> None:
        """Replace the checkpoint of a fold's network."""
        self._write(f"{self.path}/checkpoint-{fold}.npz", content)

    def read_summary(self) -> ResultRecord | None:
        """The record of the finished result, or None if there is no sound one."""
        with suppress(FileNotFoundError, NotADirectoryError, StoreError):
            return read_record(self.location, f"{self.path}/{_SUMMARY}", ResultRecord)
        return None

    def write_summary(
        self, settings: Scalars, regressor: dict[str, Any], scores: dict[str, Any]
    ) -> None:
        """Mark the result as finished, unless it is."""
        if self.read_summary() is None:
            record = ResultRecord(
                version=self.version.version,
                created=datetime.now(UTC),
                package_version=__version__,
                parameters=self.version.parameters,
                settings=settings,
                regressor=regressor,
                scores=scores,
            )
            self._write(f"{self.path}/{_SUMMARY}", record.encode())

    def _fold_name(self, fold: int) -> str:
        return f"{self.path}/fold-{fold}.npz"

    def _write(self, name: str, data: bytes) -> None:
        # Writing makes folders, which must not bring back a store or a version that was deleted.
        if not self.location.exists(log_name(self.version.version)):
            raise StoreError(f"version {self.version.version} of {self.location} was removed")
        self.location.write(name, data)


def result_key(recipe: Mapping[str, Any]) -> str:
    """A hash of all that decides a result, apart from the version."""
    return hashlib.sha256(json.dumps(recipe, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True, kw_only=True)
class KeptResult:
    """A finished cross-validation in a store. Get these from `list_results`.

    Attributes
    ----------
    version, parameters
        The version that it read, and the parameters of that version's spectra.
    settings
        ``features``, ``level``, ``modes``, ``model``, ``folds``, ``seed``, ``rows`` and
        ``clusters``, and for the network ``label`` and ``epochs``.
    scores
        ``pcc``, ``pcc_sd``, ``pcc_within``, ``pcc_folds`` and ``proteins_scored``.
    created
        When it finished.
    path
        Its folder, as an absolute path or a URL.
    """

    version: int
    parameters: dict[str, Any]
    settings: dict[str, Any]
    scores: dict[str, Any]
    created: datetime
    path: str
    _folder: ResultFolder = field(repr=False)

    def predictions(self) -> xr.Dataset:
        """Read the out-of-fold predictions into memory.

        Returns
        -------
        xarray.Dataset
            ``predicted`` and ``b_factor`` in Å², and the ``fold`` that held the atom out, for the
            atoms that took part. It has the coordinates of `open_store`, and ``row``, each
            atom's place there. A network with another label has that too, and predicts it.
        """
        folds = [self._folder.read_fold(fold) for fold in range(self.settings["folds"])]
        rows, predicted = map(np.concatenate, zip(*folds, strict=True))
        fold = np.repeat(np.arange(len(folds)), [len(held_out) for held_out, _ in folds])
        order = np.argsort(rows)
        location = self._folder.location
        with reporting_damage(location, self._folder.version):
            labels = list(dict.fromkeys(["b_factor", self.settings.get("label", "b_factor")]))
            atoms = open_store(location, self.version)[labels].load(scheduler="synchronous")
        return (
            atoms.isel(atom=rows[order])
            .assign(predicted=("atom", predicted[order]), fold=("atom", fold[order]))
            .assign_coords(row=("atom", rows[order]))
        )


def list_results(store: StoreLike, version: VersionLike = None) -> list[KeptResult]:
    """The finished cross-validations of one version, oldest first.

    Takes the arguments of `open_store`, and reads no predictions.
    """
    location = Location.of(store)
    pinned = find_version(location, version)
    folders = (ResultFolder(location, pinned, key) for key in location.names(_results_of(pinned)))
    results = [
        KeptResult(
            **record.model_dump(include={"version", "parameters", "settings", "scores", "created"}),
            path=location.url(folder.path),
            _folder=folder,
        )
        for folder in folders
        if (record := folder.read_summary())
    ]
    return sorted(results, key=lambda result: result.created)


def _results_of(version: Version) -> str:
    return f"results/{version.path.rpartition('/')[2]}"
