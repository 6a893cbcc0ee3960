"""Predict the flexibility of one structure, with no store and no cluster."""

import io
import os
from collections.abc import Sequence
from functools import partial

import pyarrow as pa
import xarray as xr
from pyarrow import csv

from whl_dask.errors import ParameterError
from whl_dask.files.csv_writing import disarm_formulas
from whl_dask.files.output import PathLike, checked_target, replacing, suffix_of
from whl_dask.jobs import predict_sources
from whl_dask.jobs.blas import one_blas_thread
from whl_dask.jobs.progress import Progress, no_progress
from whl_dask.learn.flexibility_set import FLEXIBILITY
from whl_dask.learn.model_file import Model, load_model
from whl_dask.report.notebook import Prediction
from whl_dask.store.format.variables import BASE, LABELS
from whl_dask.structure.io.reading import read_structure
from whl_dask.structure.io.writing import SUFFIXES, structure_text
from whl_dask.structure.model import CONTEXTS, Structure

OUTPUTS = (".csv", *SUFFIXES, ".html")
PICTURES = (".png", ".svg", ".pdf")


def predict(
    source: PathLike | Structure | xr.Dataset,
    out: PathLike | None = None,
    *,
    model: PathLike | None = None,
    context: str | None = None,
    chains: str | Sequence[str] | None = None,
    b_column: str = "auto",
    plot: PathLike | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Predict which residues of one protein move.

    Parameters
    ----------
    source
        A structure file, or what `read_structure` or `read_protein` returned.
    out
        A file to write: ``.csv``, a page ``.html``, or ``.pdb`` or ``.cif`` with the flexibility
        in the B column.
    model
        A file that `train` wrote. By default, the model that comes with the package.
    context : {"crystal", "assembly", "alone"}, optional
        What surrounds the molecule. By default, the crystal if the file has one and no chains are
        chosen, and otherwise nothing.
    chains
        For a file: keep only these chains.
    b_column : {"auto", "b-factor", "plddt"}
        For a file: what its B column holds. This changes no prediction.
    plot
        A picture of the profile to write: ``.png``, ``.svg`` or ``.pdf``.
    progress
        Called with the name of a stage, the amount of it that is done, and its total.

    Returns
    -------
    xarray.Dataset
        One row per residue, labelled as in a store. ``flexibility``, ``flexibility_alone`` and the
        80% interval from ``flexibility_low`` to ``flexibility_high`` are z-scores within the
        protein. ``predicted_b_factor`` is in Å², and ``b_factor`` is the observed one or NaN. The
        attributes are ``context``, ``context_reason``, and ``notes``, which has a line on each
        thing that was left out, assumed or is doubtful.

    Raises
    ------
    InputError
        If the file cannot be read, or does not give that context.
    ParameterError
        If an output would replace an input, or the model reads spectra and `source` comes from a
        store that made them with other parameters.

    Examples
    --------
    >>> from importlib.resources import files
    >>> result = predict(files("whl_dask") / "demo_data/5PTI.cif.gz")
    >>> result.context, result.flexibility.shape
    ('crystal', (58,))
    """
    inputs = [path for path in (source, model) if isinstance(path, str | os.PathLike)]
    suffix = "" if out is None else suffix_of(out, OUTPUTS)
    picture = "" if plot is None else suffix_of(plot, PICTURES)
    check_context(context)
    trained = load_model(model)
    if isinstance(source, str | os.PathLike):
        source = read_structure(os.path.expanduser(source), chains, b_column=b_column)
    elif chains is not None:
        raise ParameterError("chains can be chosen only when a file is read")
    elif b_column != "auto":
        raise ParameterError("b_column can be given only when a file is read")
    if isinstance(source, Structure):
        inputs.append(source.path)
    elif suffix in SUFFIXES:
        raise ParameterError(f"a {suffix} file needs all atoms: give the structure file")
    asked = {suffix: out, picture: plot}
    targets = {end: checked_target(path, "", inputs) for end, path in asked.items() if path}

    result = prediction_of(source, trained, context, progress or no_progress)
    for end, target in targets.items():
        content = encoded(result, source, end)
        with replacing(target) as file:
            file.write(content)
    return result


def check_context(context: str | None) -> None:
    """Raise ParameterError unless it is a context or None."""
    if context not in (None, *CONTEXTS):
        raise ParameterError(f"context must be alone, assembly or crystal, not {context!r}")


def prediction_of(
    source: Structure | xr.Dataset, model: Model, context: str | None, progress: Progress
) -> Prediction:
    """What `predict` returns."""
    with one_blas_thread:
        if isinstance(source, Structure):
            outcome = predict_sources.of_structure(source, model, context, progress)
        else:
            outcome = predict_sources.of_rows(source, model, context, progress)
    beside, units = dict(outcome.beside), {**FLEXIBILITY.variables, **BASE}
    order = dict.fromkeys(["flexibility", "predicted_b_factor", "b_factor", *outcome.predicted])
    values = {**outcome.predicted, "b_factor": beside.pop("b_factor")}
    beside |= dict(zip("xyz", beside.pop("position").T.copy(), strict=True))
    attributes = {n: {"units": units[n].units} for n in order if n in units}
    # Without the fast path, xarray imports Dask's arrays and has pandas search the text for dates.
    column = partial(xr.Variable, "atom", fastpath=True)
    return Prediction(
        {name: column(values[name], attributes.get(name)) for name in order},
        {name: column(beside[name]) for name in dict.fromkeys([*LABELS, *beside])},
        {
            "context": outcome.context,
            "context_reason": outcome.reason,
            "notes": "\n".join(outcome.notes),
        },
    )


def encoded(result: xr.Dataset, source: Structure | xr.Dataset, suffix: str) -> bytes:
    """The content of a file with this suffix. What a structure file loses joins the notes."""
    if isinstance(source, Structure) and suffix in SUFFIXES:
        text, losses = structure_text(source, result["flexibility"].values, suffix)
        result.attrs["notes"] = "\n".join(
            dict.fromkeys(result.attrs["notes"].splitlines() + losses)
        )
        return text.encode()
    # Imported here, because Jinja and Matplotlib take longer to load than most predictions.
    if suffix == ".html":
        from whl_dask.report.prediction_page import prediction_page

        return prediction_page(result).encode(errors="backslashreplace")
    file = io.BytesIO()
    if suffix in PICTURES:
        from whl_dask.report.figures import profile_figure, save

        save(profile_figure(result), file, suffix[1:])
    else:
        columns = {name: result[name].values for name in LABELS}
        columns |= {str(name): values.values.round(4) for name, values in result.items()}
        table = pa.table({name: pa.array(v, from_pandas=True) for name, v in columns.items()})
        csv.write_csv(disarm_formulas(table), file)
    return file.getvalue()
