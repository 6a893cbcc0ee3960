"""The network's layers in NumPy, so that a prediction needs no PyTorch. `fitting` mirrors them.

In each round a residue hears its neighbours in space, the two residues bonded to it, and the means
of its chain and of its protein.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from whl_dask.learn.network.inputs import EDGE_COLUMNS, Graph, Singles

Weights = Mapping[str, Singles]

#: The outputs: a profile, the same for the label's logarithm, and the interval's two half widths.
OUTPUTS = 4
#: What a missing neighbour sends: the rectifier turns its message into zero.
SILENCE = -1e4
#: Scales the sum of a residue's messages to about unit size.
MESSAGE_SCALE = 1 / 6


def shapes(columns: int, width: int, messages: int, rounds: int) -> dict[str, tuple[int, ...]]:
    """The shape of every array of weights, by name. A matrix multiplies from the right."""
    matrices = {"read": (columns, 2 * width), "start": (2 * width, width), "end": (width, OUTPUTS)}
    for k in range(rounds):
        matrices[f"send_{k}"] = width, 2 * messages
        matrices[f"edge_{k}"] = EDGE_COLUMNS, messages
        matrices[f"own_{k}"] = width + 3 * messages, 2 * width
        matrices[f"means_{k}"] = 2 * width, 2 * width
        matrices[f"update_{k}"] = 2 * width, width
    has_bias = (name for name in matrices if not name.startswith(("edge", "means")))
    return {**matrices, **{f"{name}_bias": (matrices[name][1],) for name in has_bias}}


def rounds_of(weights: Mapping[str, object]) -> range:
    """The rounds of messages that some weights are for."""
    return range(sum(name.startswith("edge_") for name in weights))


def forward(weights: Weights, graph: Graph) -> Singles:
    """The outputs for one protein whose nodes are scaled, shape (n, OUTPUTS)."""

    def linear(name: str, values: Singles) -> Singles:
        return np.asarray(values @ weights[name] + weights[f"{name}_bias"])

    state = linear("start", _silu(linear("read", graph.nodes)))
    for k in rounds_of(weights):
        own = state - state.mean(axis=1, keepdims=True)
        own /= np.sqrt(np.square(own).mean(axis=1, keepdims=True) + 1e-5)
        sent, bias = np.split(linear(f"send_{k}", own), 2, axis=1)
        messages = np.concatenate([sent, np.full_like(sent[:1], SILENCE)])[graph.neighbours]
        on_edges = graph.edges.reshape(-1, EDGE_COLUMNS) @ weights[f"edge_{k}"]
        messages += on_edges.reshape(messages.shape)
        messages += bias[:, None]
        heard = np.maximum(messages, 0, out=messages).sum(axis=1) * np.float32(MESSAGE_SCALE)
        chains = _means(own, graph.chain)
        means = np.hstack([chains, np.broadcast_to(_means(own, graph.protein), chains.shape)])
        hidden = linear(
            f"own_{k}", np.hstack([own, heard, sent[graph.bonded].reshape(len(own), -1)])
        )
        hidden += (means @ weights[f"means_{k}"])[graph.chain]
        state += linear(f"update_{k}", _silu(hidden))
    return linear("end", state)


def _silu(values: Singles) -> Singles:
    half = values / 2
    return np.asarray(half + half * np.tanh(half))


def _means(values: Singles, groups: NDArray[np.int64]) -> Singles:
    counts, order = np.bincount(groups), np.argsort(groups, kind="stable")
    sums = np.add.reduceat(values[order], np.cumsum(counts) - counts, dtype=np.float64)
    return np.asarray(sums / counts[:, None], np.float32)
