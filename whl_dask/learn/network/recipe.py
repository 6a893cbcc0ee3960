"""All that decides how a network is trained, besides its data and its seed."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from whl_dask.errors import WhlError
from whl_dask.learn.settings import NetworkSettings, Settings

#: The ways to show a protein: whether with the copies around it, and with more than its Cα atoms.
VIEWS = {
    "crystal": (True, True),
    "alone": (False, True),
    "trace": (False, False),
    "trace_crystal": (True, False),
}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The defaults are those of the shipped model.

    Attributes
    ----------
    width, message_width, rounds
        The numbers that describe a residue, those in a message, and the rounds of messages.
    epochs
        The passes over the store.
    views
        How often an epoch shows a protein in each of `VIEWS`, on average.
    cluster_power, large
        A protein is shown less often by this power of the size of its cluster, and in proportion
        to its residues beyond `large`.
    batch
        The residues in one step of the optimiser, at least.
    without
        Groups of inputs to leave out, to measure what they add.
    revision
        Increment when a change to the inputs or the training alters the weights, so that no
        earlier checkpoint is taken up.
    """

    width: int = 64
    message_width: int = 32
    rounds: int = 3
    epochs: int = 12
    views: tuple[float, ...] = (1.0, 0.6, 0.75, 0.15)
    cluster_power: float = 0.4
    large: int = 500
    batch: int = 1200
    learning_rate: float = 3e-3
    weight_decay: float = 0.5
    without: tuple[str, ...] = ()
    revision: int = 1


def settings_of(label: str = "b_factor", epochs: int | None = None, **others: Any) -> Settings:
    """The settings of whichever class takes these choices."""
    if others.get("model") == "network" or (label, epochs) != (Settings.label, Settings.epochs):
        return NetworkSettings(label=label, epochs=epochs, **others)
    return Settings(**others)


def recipe_for(settings: Settings) -> Recipe:
    """The recipe with the number of epochs that some settings ask for."""
    return Recipe(epochs=settings.epochs or Recipe.epochs)


def require_torch() -> None:
    """Say what to install if PyTorch is missing. Does not import it."""
    if find_spec("torch") is None:
        raise WhlError(
            "training the network needs PyTorch, here and on every worker: run "
            "`pip install torch`, or install whl-dask[network]"
        )
