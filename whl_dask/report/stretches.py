"""A prediction in a few words: its most flexible stretches, and its agreement with the file."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from whl_dask.learn.metrics import pearson

_MOST_FLEXIBLE = 0.85  # quantile within a chain
_BRIDGED = 2  # residues; a dip that is no longer does not end a stretch


@dataclass(frozen=True)
class Stretch:
    """Residues of one chain, by their numbers and insertion codes, and their mean flexibility."""

    chain: str
    first: str
    last: str
    flexibility: float

    def __str__(self) -> str:
        return f"{'–'.join(dict.fromkeys([self.first, self.last]))} ({self.flexibility:+.1f})"


def flexible_stretches(prediction: xr.Dataset, most: int = 3) -> list[Stretch]:
    """For each chain, the runs among its most flexible residues that stand out most."""
    chains, numbers = prediction["chain"].values, prediction["residue_number"].values
    codes, values = prediction["insertion_code"].values, prediction["flexibility"].values
    found = []
    for chain in dict.fromkeys(chains):
        own = np.flatnonzero(chains == chain)
        level = np.quantile(values[own], _MOST_FLEXIBLE)
        places = np.flatnonzero(values[own] >= level)
        steps, skipped = np.diff(places), np.diff(numbers[own[places]])
        ends = np.flatnonzero((steps > _BRIDGED + 1) | (skipped > steps) | (skipped < 0)) + 1
        runs = [own[run[0] : run[-1] + 1] for run in np.split(places, ends)]
        for rows in sorted(runs, key=lambda rows: -(values[rows] - level).sum())[:most]:
            first, last = (f"{numbers[row]}{codes[row]}" for row in rows[[0, -1]])
            found.append(Stretch(chain, first, last, round(float(values[rows].mean()), 3)))
    return found


def by_chain(stretches: list[Stretch]) -> dict[str, str]:
    """The stretches of each chain, as text."""
    chains: dict[str, list[str]] = {}
    for stretch in stretches:
        chains.setdefault(stretch.chain, []).append(str(stretch))
    return {f"Chain {chain}".strip(): ", ".join(texts) for chain, texts in chains.items()}


def observed_pcc(prediction: xr.Dataset) -> float | None:
    """The correlation of the flexibility with the file's own B-factors, if it has any."""
    observed = prediction["b_factor"].values
    known = np.isfinite(observed)
    return pearson(prediction["flexibility"].values[known], observed[known])
