"""Train one network with PyTorch, an epoch at a time. No other module imports PyTorch."""

from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from whl_dask.learn.network import layers
from whl_dask.learn.network.batches import Batch
from whl_dask.learn.network.inputs import EDGE_COLUMNS, Graph, Singles
from whl_dask.learn.network.recipe import Recipe

Arrays = dict[str, Singles]

_TAILS = (0.1, 0.9)
_WARM_UP = 0.015  # of the training
_COOL_DOWN = 0.7


def forward(weights: Mapping[str, Tensor], graph: Graph) -> Tensor:
    """As `layers.forward`, for any number of proteins."""
    nodes, edges, neighbours, bonded, chain, protein = map(torch.from_numpy, graph)
    count = len(nodes)
    senders = torch.where(neighbours < 0, count, neighbours).flatten()
    owner = torch.zeros(int(chain.max()) + 1, dtype=torch.long).scatter_(0, chain, protein)

    def linear(name: str, values: Tensor) -> Tensor:
        return torch.addmm(weights[f"{name}_bias"], values, weights[name])

    state = linear("start", functional.silu(linear("read", nodes)))
    for k in layers.rounds_of(weights):
        own = functional.layer_norm(state, state.shape[1:])
        sent, bias = linear(f"send_{k}", own).chunk(2, dim=1)
        messages = functional.pad(sent, (0, 0, 0, 1), value=layers.SILENCE).index_select(0, senders)
        messages = messages.addmm_(edges.view(-1, EDGE_COLUMNS), weights[f"edge_{k}"])
        messages = (messages.view(count, -1, sent.shape[1]) + bias[:, None]).relu_()
        heard = messages.sum(dim=1) * layers.MESSAGE_SCALE
        means = torch.cat([_means(own, chain), _means(own, protein)[owner]], dim=1)
        along = sent.index_select(0, bonded.flatten()).view(count, -1)
        hidden = linear(f"own_{k}", torch.cat([own, heard, along], dim=1))
        hidden = hidden + (means @ weights[f"means_{k}"]).index_select(0, chain)
        state = state + linear(f"update_{k}", functional.silu(hidden))
    return linear("end", state)


def run_epoch(
    arrays: layers.Weights, moments: Arrays, batches: Iterable[Batch], epoch: int, recipe: Recipe
) -> tuple[Arrays, Arrays]:
    """The weights and the optimiser's moments after one more epoch. Uses one thread."""
    weights = {name: torch.tensor(values, requires_grad=True) for name, values in arrays.items()}
    kept = {name: torch.tensor(values) for name, values in moments.items()}
    torch.set_num_threads(1)
    # Moments that decay to almost nothing would slow every step many times over.
    torch.set_flush_denormal(True)
    try:
        for batch in batches:
            loss = _loss(forward(weights, batch.graph), batch)
            gradients = torch.autograd.grad(loss, list(weights.values()))
            done = (epoch + batch.done) / recipe.epochs
            rate = recipe.learning_rate * min(1, done / _WARM_UP, (1 - done) / _COOL_DOWN)
            clip = 1 / max(1.0, float(torch.nn.utils.get_total_norm(gradients)))
            with torch.no_grad():
                for (name, values), gradient in zip(weights.items(), gradients, strict=True):
                    step = _direction(name, gradient * clip, kept)
                    values.mul_(1 - rate * recipe.weight_decay).sub_(step, alpha=rate)
    finally:
        torch.set_flush_denormal(False)
    trained = {name: values.detach().numpy() for name, values in weights.items()}
    return trained, {name: values.numpy() for name, values in kept.items()}


def _loss(outputs: Tensor, batch: Batch) -> Tensor:
    """1 − PCC within each protein for the two profiles, and the pinball loss of the interval."""
    known = np.flatnonzero(np.isfinite(batch.targets[:, 0]))
    outputs, protein = outputs[known], torch.from_numpy(batch.graph.protein[known])
    targets = torch.from_numpy(batch.targets[known]).float()
    centred = outputs[:, :2] - _means(outputs[:, :2], protein)[protein]
    profiles = centred * (_means(centred**2, protein) + 1e-6).rsqrt()[protein]
    # The interval must not pull the profile away from its own aim.
    errors = (targets - profiles.detach())[:, :1]
    misses = errors - functional.softplus(outputs[:, 2:]) * torch.tensor([-1.0, 1.0])
    pinball = misses * (torch.tensor(_TAILS) - (misses < 0).float())
    losses = _means(1 - profiles * targets + pinball, protein).sum(dim=1)
    return losses @ torch.from_numpy(batch.weights).float() / 4


def _direction(name: str, gradient: Tensor, moments: dict[str, Tensor]) -> Tensor:
    """Muon's step for a hidden matrix (Jordan and others, 2024), and Adam's for the rest.

    PyTorch's own Muon works in bfloat16, which many processors emulate too slowly.
    """
    mean = moments.setdefault(f"{name}_mean", torch.zeros_like(gradient))
    if gradient.ndim == 1 or name == "end":
        square = moments.setdefault(f"{name}_square", gradient**2)
        return torch.div(mean.lerp_(gradient, 0.1), square.lerp_(gradient**2, 0.02).sqrt() + 1e-8)
    step = gradient.lerp(mean.lerp_(gradient, 0.05), 0.95)
    is_tall = step.shape[0] > step.shape[1]
    step = (step.T if is_tall else step) / (step.norm() + 1e-9)
    for _ in range(5):  # Newton–Schulz steps bring every singular value near 1.
        gram = step @ step.T
        step = step.addmm(gram.addmm(gram, gram, beta=-4.775, alpha=2.0315), step, beta=3.4445)
    return torch.mul(step.T if is_tall else step, 0.2 * float(np.sqrt(max(step.shape))))


def _means(values: Tensor, groups: Tensor) -> Tensor:
    counts = torch.bincount(groups)
    return (
        values.new_zeros(len(counts), values.shape[1]).index_add(0, groups, values)
        / counts[:, None]
    )
