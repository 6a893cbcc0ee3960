"""What the predictor reads: named columns, made for one protein at a time.

A name starts with its group. B-factors enter none of them. A saved model lists the columns that
it reads, so the meaning of a name must never change: give a new definition a new name.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from whl_dask.features.contract import FeatureSet
from whl_dask.features.extras.definition import ANNOTATIONS, EXTRAS
from whl_dask.features.geometry.descriptors import geometry
from whl_dask.features.geometry.elastic import Floats
from whl_dask.features.geometry.neighbours import TRACE, Neighbours, along_chains, standardised
from whl_dask.features.variables import Columns
from whl_dask.features.whl.definition import WHL
from whl_dask.structure import backbone
from whl_dask.structure.residue_names import LETTERS

#: The variables that the columns are made from, besides ``eigenvalue``.
SOURCES = (*TRACE, "resolution", "r_value", *ANNOTATIONS)

#: Columns that come from a protein's spectra, from its other atoms than Cα, and from its header.
SPECTRA, ATOMS, HEADER = "spectra.", "atoms.", "header."

_KINDS = {
    "oily": "AVILMFWYC",
    "aromatic": "FWYH",
    "charged": "DEKR",
    "glycine": "G",
    "proline": "P",
    "cysteine": "C",
    "small_polar": "SND",
    "long_polar": "EKQ",
}
_RELATIVE = ("contact", "far_", "side_", "lopsided", "stiffness", "network", "area")
_SHIFTED = ("contacts_7", "far_contacts", "area_5")
#: The first mode of each band, counted from 0.
_BANDS = (0, 1, 3, 6, 12, 25, 50, 100)


def sets_read(spectra: Mapping[str, Any] | None) -> list[FeatureSet]:
    """The sets that the columns are made from, given the parameters of the spectra if any."""
    return [EXTRAS] if spectra is None else [EXTRAS, WHL.using(**spectra)]


def predictor_inputs(protein: Columns) -> dict[str, Floats]:
    """The columns for one protein, each of shape (n,), with NaN for what is unknown."""
    return along_chains(_inputs, protein)


def _inputs(protein: Columns, near: Neighbours) -> dict[str, Floats]:
    groups = {
        "shape.": _shape(near),
        "sequence.": _sequence(protein["residue_type"], near),
        ATOMS: _atoms(protein, near),
        HEADER: {name: protein[name] for name in ("resolution", "r_value")},
        SPECTRA: _spectra(protein["eigenvalue"], near) if "eigenvalue" in protein else {},
    }
    return {group + name: v for group, columns in groups.items() for name, v in columns.items()}


def _shape(near: Neighbours) -> dict[str, Floats]:
    """The geometry as it is, as z-scores within the protein, and at the next residues."""
    columns = geometry(near)
    columns |= {f"{k}_z": standardised(v) for k, v in columns.items() if k.startswith(_RELATIVE)}
    for name in _SHIFTED:
        for step in (-2, -1, 1, 2):
            columns[f"{name}_at_{step}"] = near.shifted(columns[name], step) - columns[name]
    for name in ("contacts_7", "area_5"):
        columns[f"{name}_wide_z"] = standardised(near.around(columns[name], 9))
    return columns


def _sequence(types: Floats, near: Neighbours) -> dict[str, Floats]:
    columns = {letter: (types == code).astype(float) for code, letter in enumerate(LETTERS)}
    for kind, letters in _KINDS.items():
        member = np.sum([columns[letter] for letter in letters], axis=0)
        columns[f"{kind}_along"] = near.along(member, 1.5)
        columns[f"{kind}_around"] = near.around(member, 5)
    return columns


def _atoms(protein: Columns, near: Neighbours) -> dict[str, Floats]:
    codes, area = protein["secondary_structure"], protein["accessible_area"]
    columns = {
        "area": np.sqrt(area),
        "packing": np.round(protein["packing_density_2"] * protein["heavy_atoms"]),
        # Three states, on which STRIDE's classes and ours agree far better than on seven.
        "helix": np.isin(codes, backbone.HELICES) + 0 * codes,
        "strand": np.isin(codes, backbone.STRANDS) + 0 * codes,
    }
    for name, values in list(columns.items()):
        columns[f"{name}_along_1"] = near.along(values, 1.3)
        columns[f"{name}_along_3"] = near.along(values, 3)
        columns[f"{name}_around"] = near.around(values, 5)
    columns |= {f"{k}_z": standardised(v) for k, v in columns.items() if k[:4] in ("area", "pack")}
    for name in ("phi", "psi"):
        angle = np.radians(protein[name])
        columns |= {f"{name}_cos": np.cos(angle), f"{name}_sin": np.sin(angle)}
    partial = (protein["occupancy"] < 1).astype(float)
    return columns | {"partial": partial, "partial_around": near.around(partial, 5)}


def _spectra(eigenvalues: Floats, near: Neighbours) -> dict[str, Floats]:
    """How far the atom's weight lowers each band of modes, against the protein's other atoms."""
    logs = np.log(eigenvalues)
    columns = {}
    for first, stop in zip(_BANDS, (*_BANDS[1:], 150), strict=True):
        if first < logs.shape[1]:
            band = logs[:, first:stop].mean(axis=1)
            columns[f"band_{first}"] = band - band.mean()
            columns[f"band_{first}_z"] = standardised(band)
            columns[f"band_{first}_along_z"] = standardised(near.along(band, 2))
    return columns
