"""One self-contained HTML page about a version of a store."""

import base64
import io
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from whl_dask.files.output import PathLike, replacing, suffix_of
from whl_dask.learn.proteins import open_atoms, runs
from whl_dask.report import figures, scores
from whl_dask.report.profiles import protein_profiles
from whl_dask.report.viewer import rendered
from whl_dask.store.format.catalog import VersionLike
from whl_dask.store.format.location import StoreLike
from whl_dask.store.format.records import described_sets
from whl_dask.store.query.reading import open_proteins
from whl_dask.store.query.results import KeptResult, list_results
from whl_dask.store.query.selection import Table
from whl_dask.store.query.targets import target_beside


def write_report(
    store: StoreLike,
    out: PathLike,
    version: VersionLike = None,
    *,
    proteins: Iterable[str] | None = None,
) -> Path:
    """Write the page, and return its absolute path. `proteins` limits the profiles."""
    suffix_of(out, (".html", ".htm"))
    table = Table.pin(store, version)
    location, record = table.location, table.version
    target = target_beside(out, location)
    dataset, facts = open_atoms(location, record.version), open_proteins(location, record.version)
    spans = list(map(range, facts["start"].values, facts["stop"].values))
    sizes = [len(span) for span in spans]
    lacking: list[str] = facts["missing_sets"].values.tolist() if "missing_sets" in facts else []
    if proteins is not None:
        spans = list(table.spans(proteins).values())

    kept = list_results(location, record.version)
    results = [each for each in kept if each.settings.get("label", "b_factor") == "b_factor"]
    summaries = scores.summarise_results(results)
    series = scores.sweeps(summaries)
    shown, scatter = _most_telling(results), None
    out_of_fold = np.full(record.atoms, np.nan)
    if shown:
        atoms = shown.predictions()
        out_of_fold[atoms["row"].values] = atoms["predicted"].values
        pairs = atoms["b_factor"].values, atoms["predicted"].values
        scatter = _embedded(figures.scatter_figure(*pairs, runs(atoms["protein_id"].values)))

    page = rendered(
        "page.html",
        name=os.path.basename(str(location)),
        record=record,
        sets=described_sets(record.feature_sets),
        lacking=Counter(name for text in lacking for name in text.split()),
        sizes=(min(sizes), int(np.median(sizes)), max(sizes)),
        unlabelled=int((facts["b_factor_note"] != "").sum()),
        cells=[
            (*cell, *paper, scores.beside_paper(summaries, *cell))
            for cell, paper in scores.PAPER.items()
        ],
        summaries=[s for s in summaries if not any(s in points[:-1] for points in series)],
        sweep=_embedded(figures.sweep_figure(series)) if series else None,
        shown=shown,
        scatter=scatter,
        profiles=list(protein_profiles(location, dataset, spans, out_of_fold)),
    )
    with replacing(target) as file:
        file.write(page.encode(errors="backslashreplace"))
    return target


def _most_telling(results: list[KeptResult]) -> KeptResult | None:
    """The best result within proteins, from a model that has not seen them if there is one."""
    trained = (result for result in results if result.settings["model"] not in ("gnm", "wcn"))
    return max(
        trained,
        key=lambda r: (r.settings["level"] == "protein", r.scores["pcc_within"] or -1),
        default=None,
    )


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figures.save(figure, picture, "png")
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
