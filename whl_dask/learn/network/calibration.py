"""What the held-out proteins say of a network: its scores, and how wide its intervals must be."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from whl_dask.features.geometry.elastic import Floats
from whl_dask.features.geometry.neighbours import standardised
from whl_dask.learn.metrics import pearson
from whl_dask.learn.network.examples import Example
from whl_dask.learn.network.inputs import Singles
from whl_dask.learn.network.recipe import VIEWS

#: The share of residues beyond each end of one member's interval. It is a little over the tenth
#: that is promised, because the mean of the members errs less than any one of them.
_TAIL = 0.105


def assess(
    estimates: Mapping[Example, Singles], labels: Floats
) -> tuple[dict[str, tuple[float, float]], dict[str, Any]]:
    """`Network.widening`, and each view's mean PCC within a protein. A cluster counts once.

    `estimates` are those of `Course.held_out` for all views, and `labels` has every row's.
    """
    examples = sorted(estimates, key=lambda example: example.rows.start)
    truths = {each: standardised(labels[each.rows.start : each.rows.stop]) for each in examples}
    examples = [each for each in examples if np.nan_to_num(truths[each]).any()]
    widening, scores = {}, {}
    for place, view in enumerate(VIEWS):
        misses, weights, pccs = [], [], []
        for example in examples:
            known = np.isfinite(truths[example])
            profile, below, above, _ = estimates[example][place][:, known].astype(np.float64)
            errors = truths[example][known] - profile
            misses.append([-errors / (below + 1e-6), errors / (above + 1e-6)])
            weights.append(np.full(len(errors), 1 / example.relatives))
            pccs.append(pearson(profile, truths[example][known]) or 0.0)
        down, up = np.quantile(
            np.hstack(misses), 1 - _TAIL, axis=1, weights=np.hstack(weights), method="inverted_cdf"
        ).clip(0)
        widening[view] = round(float(down), 5), round(float(up), 5)
        scores[view] = round(float(np.average(pccs, weights=[each[0] for each in weights])), 5)
    return widening, scores
