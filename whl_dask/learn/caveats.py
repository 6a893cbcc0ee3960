"""What a reader of a prediction should know: its context, and where it is not to be trusted."""

import re

import numpy as np

from whl_dask.structure.model import Structure
from whl_dask.structure.sections import ENSEMBLE

#: AlphaFold DB calls a confidence below this low.
_LOW_PLDDT = 70
#: In ångström, the worst resolution among the shipped model's training entries.
_WORST_RESOLUTION = 2.5
_NAMED = 8  # ranges of residues in one note

TRACE = (
    "More than a tenth of the residues are only a Cα trace or a backbone, so all were read as a "
    "trace, and the prediction is rougher."
)


def default_reason(structure: Structure) -> str:
    """Why a structure's default context is what it is, as a clause that follows "because"."""
    if structure.default_context == "crystal":
        group = f", in space group {structure.space_group}" if structure.space_group else ""
        return f"the file gives a crystal{group}"
    if "crystal" in structure.contexts:
        return "chains were chosen, and the others play no part"
    return structure.surroundings.no_crystal


def untested(structure: Structure) -> list[str]:
    """A note on each way in which a structure is unlike the shipped model's training entries."""
    method, column = structure.method, structure.b_factor_note or ""
    kinds = {
        "predicted structures": "pLDDT" in column,
        "NMR structures": "NMR" in method or "NMR" in column,
        "electron microscopy": bool(re.search("MICROSCOPY|CRYO-?EM", method)),
        "ensembles": ENSEMBLE in structure.notes,
        "computed models": "computed model" in column,
        f"resolutions worse than {_WORST_RESOLUTION} Å": structure.resolution > _WORST_RESOLUTION,
    }
    if not (found := [kind for kind, holds in kinds.items() if holds]):
        return []
    unlike = " or ".join(found)
    return [f"The model learnt from X-ray crystal structures, and has not been tested on {unlike}."]


def low_confidence(structure: Structure) -> list[str]:
    """A warning that names the residues of a predicted structure whose pLDDT is low."""
    if "pLDDT" not in (structure.b_factor_note or ""):
        return []
    scores = structure.records.b_column[structure.alphas]
    is_fraction = not (scores > 1).any()
    rows = np.flatnonzero(scores * (100 if is_fraction else 1) < _LOW_PLDDT)
    # A column of zeros holds no confidence at all.
    if not len(rows) or not np.nan_to_num(scores).any():
        return []
    apart = (np.diff(rows) > 1) | (structure.chain[rows][1:] != structure.chain[rows][:-1])
    runs = np.split(rows, np.flatnonzero(apart) + 1)
    longest = sorted(sorted(runs, key=len, reverse=True)[:_NAMED], key=lambda run: run[0])
    names = []
    for run in longest:
        ends = (f"{structure.residue_number[r]}{structure.insertion_code[r]}" for r in run[[0, -1]])
        names.append(f"{structure.chain[run[0]]} {'–'.join(dict.fromkeys(ends))}".strip())
    more = f" and {len(runs) - _NAMED:,} shorter stretches" if len(runs) > _NAMED else ""
    return [
        f"The pLDDT is below {_LOW_PLDDT} at {len(rows):,} of {len(scores):,} residues "
        f"({', '.join(names)}{more}). There the coordinates themselves are doubtful, and so is "
        "the flexibility that is predicted from them."
    ]
