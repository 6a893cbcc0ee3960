"""Matplotlib figures. They use no global state and no display."""

import warnings
from collections.abc import Sequence
from typing import IO

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from whl_dask.features.geometry.elastic import Floats
from whl_dask.features.geometry.neighbours import standardised
from whl_dask.features.variables import Columns
from whl_dask.learn.proteins import runs
from whl_dask.report.scores import Summary

PREDICTED, OBSERVED = "#c2410c", "#475569"

_CURVES = (("observed", "observed", OBSERVED), ("flexibility", "predicted", PREDICTED))
_BAND = "#fed7aa"
#: Even a cell with one atom must stand out from the white page.
DENSITY = ListedColormap(colormaps["YlOrBr"](np.linspace(0.45, 1, 128)))

_PANELS_PER_COLUMN = 12


def save(figure: Figure, file: IO[bytes], kind: str) -> None:
    """Write a figure as ``png``, ``svg`` or ``pdf``."""
    with warnings.catch_warnings():
        # An id in a script that the font lacks is drawn as boxes, which is warning enough.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(file, format=kind, dpi=110)


def profile_figure(prediction: xr.Dataset) -> Figure:
    """One panel per chain: the profiles as z-scores, the interval, and the landmarks below them."""
    columns = {str(name): variable.to_numpy() for name, variable in prediction.variables.items()}
    columns["observed"] = standardised(columns["b_factor"])
    shown = ("observed", "flexibility", "flexibility_low", "flexibility_high")
    low, high = (f([columns[name] for name in shown]) for f in (np.nanmin, np.nanmax))
    names = list(dict.fromkeys(columns["chain"]))
    across = int(np.ceil(np.sqrt(len(names) / _PANELS_PER_COLUMN)))
    rows = -(-len(names) // across)
    figure = Figure(figsize=(4 + 4.5 * across, 1.1 + 2.0 * rows), layout="constrained")
    entries: dict[str, Artist] = {}
    for place, name in enumerate(names, 1):
        axes, own = figure.add_subplot(rows, across, place), columns["chain"] == name
        _draw_chain(axes, {key: values[own] for key, values in columns.items()})
        axes.set(ylabel="z-score", ylim=(low - 0.2 * (high - low) - 0.1, high + 0.3))
        axes.set_title(f"Chain {name}".strip(), loc="left", fontsize=10, parse_math=False)
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.grid(alpha=0.25)
        entries |= {
            label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    figure.axes[-1].set_xlabel("Residue number")
    figure.legend(
        entries.values(),
        entries.keys(),
        ncols=6,
        frameon=False,
        loc="outside lower center",
        fontsize=9,
    )
    context = prediction.attrs["context"]
    where = "alone" if context == "alone" else f"in the {context}"
    figure.suptitle(f"Flexibility of {columns['protein_id'][0]}, {where}", parse_math=False)
    return figure


def _draw_chain(axes: Axes, chain: Columns) -> None:
    number = chain["residue_number"]
    # A line is not drawn across residues that the file lacks.
    steps = np.diff(number, prepend=number[0])
    for rows in runs(np.cumsum((steps < 0) | (steps > 1))):
        x, low, high = number[rows], chain["flexibility_low"][rows], chain["flexibility_high"][rows]
        for name, label, colour in _CURVES:
            if np.isfinite(chain[name][rows]).any():
                style = "-" if len(x) > 1 else "."
                axes.plot(x, chain[name][rows], style, color=colour, linewidth=1.2, label=label)
        if np.isfinite(low).any():
            axes.fill_between(x, low, high, color=_BAND, linewidth=0, label="80% interval")
    marks = (
        ("helix", chain["secondary_structure"] == "helix", 0.08, "#7c3aed"),
        ("strand", chain["secondary_structure"] == "strand", 0.08, "#ca8a04"),
        ("touches a copy", chain["touches_copy"], 0.02, "#2563eb"),
    )
    for label, is_marked, bottom, colour in marks:
        if is_marked.any():
            bars = [(at - 0.5, 1.0) for at in number[is_marked]]
            place = axes.get_xaxis_transform()
            axes.broken_barh(
                bars, (bottom, 0.04), transform=place, color=colour, lw=0.3, label=label
            )


def sweep_figure(series: Sequence[Sequence[Summary]]) -> Figure:
    """Both scores against the number of eigenvalues, with one row of panels per level."""
    levels = sorted({points[0].setting.level for points in series}, reverse=True)
    figure = Figure(figsize=(8.5, 3 * len(levels)), layout="constrained")
    for level, row in zip(levels, figure.subplots(len(levels), 2, squeeze=False), strict=True):
        for axes, score, title in zip(
            row, ("pcc", "pcc_within"), ("Pooled", "Within"), strict=True
        ):
            for points in (p for p in series if p[0].setting.level == level):
                values = np.array([getattr(point, score) for point in points], dtype=float)
                label = f"{points[0].setting.features}, {points[0].setting.model}"
                axes.plot([p.setting.modes for p in points], values, "o-", ms=3, label=label)
            axes.set(xlabel="Eigenvalues, k", ylabel="PCC", title=f"{title}, {level} level")
            axes.grid(alpha=0.25)
        row[0].legend(frameon=False)
    return figure


def scatter_figure(observed: Floats, predicted: Floats, proteins: Sequence[slice]) -> Figure:
    """The density of predicted against observed: in Å², and as z-scores within each protein."""
    within = [np.concatenate([standardised(v[p]) for p in proteins]) for v in (observed, predicted)]
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    panels = (observed, predicted, "B, Å²"), (*within, "z-score within the protein")
    for axes, (x, y, unit) in zip(figure.subplots(1, 2), panels, strict=True):
        low, high = np.quantile([x, y], [0.0005, 0.9995]) + np.array([-0.01, 0.01])
        extent = low, high, low, high
        axes.hexbin(x, y, gridsize=55, extent=extent, bins="log", mincnt=1, cmap=DENSITY)
        axes.axline((low, low), slope=1, color=OBSERVED, linewidth=0.8)
        axes.set(xlabel=f"Observed {unit}", ylabel="Predicted", aspect="equal")
        axes.set(xlim=(low, high), ylim=(low, high))
    return figure
