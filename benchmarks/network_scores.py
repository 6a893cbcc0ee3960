"""The scores of a finished model on folders of structures that it has not seen."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import benchmark_ids, data, print_header, print_row, structure_path

import whl_dask
from whl_dask.features.geometry.neighbours import standardised

RESOLUTIONS, SIZES = (0, 1.5, 1.8, 2.1, 9), (0, 150, 300, 600, 10**6)


def write_trace(structure, path):
    """A file of only the Cα atoms, with no header."""
    labels = (
        structure.residue_name,
        structure.chain,
        structure.residue_number,
        structure.insertion_code,
    )
    with open(path, "w") as file:
        for name, chain, number, code, (x, y, z) in zip(*labels, structure.positions, strict=True):
            residue = f"{name:>3}{chain:>2}{number:4d}{code:1}"
            file.write(
                f"ATOM      1  CA  {residue}   {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           C\n"
            )


def entry(model, baseline, path):
    """One entry's scores, and its residues' observed and predicted B-factors."""
    structure = whl_dask.read_structure(path)
    known = np.isfinite(structure.b_factors)
    observed = standardised(structure.b_factors)[known]
    results = {
        "default": whl_dask.predict(structure, model=model),
        "alone": whl_dask.predict(structure, model=model, context="alone"),
    }
    with tempfile.TemporaryDirectory() as folder:
        write_trace(structure, trace := Path(folder, "trace.pdb"))
        results["trace"] = whl_dask.predict(trace, model=model)
        if baseline:
            results["baseline"] = whl_dask.predict(structure, model=baseline)
            results["baseline, trace"] = whl_dask.predict(trace, model=baseline)
    row = {"id": structure.protein_id, "resolution": structure.resolution, "residues": known.sum()}
    row |= {"context": results["default"].context, "tls": "TLS part" in " ".join(structure.notes)}
    row |= {"chains": len(set(structure.chain)), "b": structure.b_factors[known]}
    for name, result in results.items():
        result = result.isel(atom=known)
        row[name] = np.corrcoef(result.flexibility, observed)[0, 1]
        row[f"{name} b"] = result.predicted_b_factor.values
        inside = (result.flexibility_low <= observed) & (observed <= result.flexibility_high)
        row[f"{name} inside"] = int(inside.sum())
    return row


def mean(values):
    return f"{values.mean():.3f} ± {values.sem():.3f}"


def resampled(table, measure):
    """A measure over all residues, with its standard error from resampling the entries."""
    random = np.random.default_rng(0)
    draws = [measure(table.iloc[random.integers(len(table), size=len(table))]) for _ in range(300)]
    return f"{measure(table):.3f} ± {np.std(draws):.3f}"


def pooled(name, table):
    return np.corrcoef(
        np.concatenate(table["b"].values), np.concatenate(table[f"{name} b"].values)
    )[0, 1]


def coverage(name, table):
    return table[f"{name} inside"].sum() / table["residues"].sum()


def report(title, table, in_detail):
    crystals = (table["context"] == "crystal").sum()
    print_header(
        f"{title}: {len(table)} entries, {crystals} crystals",
        "Within",
        "Pooled",
        "Inside",
        "Lowest B",
    )
    for name in (name for name in table if f"{name} b" in table):
        measures = (resampled(table, partial(measure, name)) for measure in (pooled, coverage))
        print_row(name, mean(table[name]), *measures, f"{min(map(min, table[f'{name} b'])):.1f}")
    if not in_detail:
        return
    for column, edges in (("resolution", RESOLUTIONS), ("residues", SIZES)):
        print_header(column, "Entries", "Default", "Alone", "Trace")
        for group, rows in table.groupby(pd.cut(table[column], edges), observed=True):
            print_row(
                group, len(rows), *(mean(rows[name]) for name in ("default", "alone", "trace"))
            )
    print_header(
        "Worst",
        "Default",
        "Alone",
        "Residues",
        "Chains",
        "Resolution",
        "Residual B",
        "Mean B",
        "SD",
    )
    for _, row in table.nsmallest(6, "default").iterrows():
        facts = row["residues"], row["chains"], row["resolution"], row["tls"]
        spread = f"{row['b'].mean():.1f}", f"{row['b'].std():.1f}"
        print_row(row["id"], f"{row['default']:.2f}", f"{row['alone']:.2f}", *facts, *spread)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", help="folders of WHL_DATA, or 'paper' for its 346")
    parser.add_argument("--model", help="by default the shipped one")
    parser.add_argument("--baseline", help="another model to score beside it")
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for name in options.sets:
            paths = (
                map(structure_path, benchmark_ids())
                if name == "paper"
                else sorted((data() / name).glob("*.gz"))
            )
            rows = pool.map(partial(entry, options.model, options.baseline), paths)
            report(name, pd.DataFrame(rows), in_detail=name == "crystals/test")
