"""The interface between a learning method and the loop that runs, logs and checkpoints it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import nn

from mdpnet_agents.evaluation.protocol import FIRST_RESERVED_SEED
from mdpnet_agents.policies.learners import LEARNERS, checked_settings
from mdpnet_agents.policies.saved import Design, SavedPolicy
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.utils.arrays import Array

LAST_RATE = 0.02  # The learning rate falls in a straight line, to this share of its first value.
EXPLORING = 0.6  # The share of a run after which the entropy bonus has its final weight.


def linear_layers(**parts: list[nn.Module]) -> dict[str, torch.Tensor]:
    """Name the weights and biases of each part's linear layers, in order."""
    return {
        f"{part}.{at}.{name}": tensor
        for part, modules in parts.items()
        for at, layer in enumerate(one for module in modules for one in module.modules() if isinstance(one, nn.Linear))
        for name, tensor in layer.named_parameters()
    }


def stream_seed(seed: int, stage: int) -> int:
    """Return the base seed of one stage of a run. Sub-environments add their number, and stay below reserved seeds."""
    return int(np.random.default_rng([seed, stage]).integers(FIRST_RESERVED_SEED // 2))


class Trainer(ABC):
    """A learning method on torch. A subclass builds `module` and `optimizer`, untrained, from the design."""

    module: torch.nn.Module
    optimizer: torch.optim.Optimizer

    def __init__(self, design: Design) -> None:
        self.design, name = design, design.metadata.registered or design.metadata.algorithm
        # A setting that is newer than a saved folder has its default.
        self.settings = checked_settings(name, design.metadata.settings)
        self.learner = LEARNERS[name]

    @property
    @abstractmethod
    def steps_done(self) -> int:
        """The slots trained on so far."""

    @abstractmethod
    def train_stage(self, steps: int, seed: int, progress: Progress) -> Mapping[str, float]:
        """Reset the environments, seed every generator and train for `steps` more. Return the losses to log."""

    @abstractmethod
    def parameters(self) -> dict[str, torch.Tensor]:
        """Return the policy's tensors under the names that they have in `weights.npz`."""

    def finish(self, saved: SavedPolicy) -> tuple[SavedPolicy, Mapping[str, float]]:
        """Return the policy to keep after the last stage, and more figures to log."""
        return saved, {}

    def checkpoint(self) -> dict[str, Array]:
        """Return all that passes from one stage to the next. A subclass adds its own arrays."""
        arrays = {f"policy/{name}": tensor.numpy() for name, tensor in self.module.state_dict().items()}
        for index, moments in self.optimizer.state_dict()["state"].items():
            arrays.update({f"optimizer/{index}/{name}": tensor.numpy() for name, tensor in moments.items()})
        return arrays

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Continue from the arrays that `checkpoint` returned."""
        self.module.load_state_dict({name: torch.tensor(arrays[f"policy/{name}"]) for name in self.module.state_dict()})
        state: dict[int, dict[str, torch.Tensor]] = {}
        for key, array in arrays.items():
            if key.startswith("optimizer/"):
                _, index, name = key.split("/")
                state.setdefault(int(index), {})[name] = torch.tensor(array)
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": state})


class TorchTrainer(Trainer):
    """A method in plain torch, with Adam at a falling rate. `build` makes its module.

    Attributes:
        carried: The arrays, beside the module's and the optimiser's, that checkpoints keep. They change in place.
    """

    def __init__(self, design: Design, build: Callable[[], nn.Module], fused: bool = False) -> None:
        super().__init__(design)
        torch.manual_seed(stream_seed(design.metadata.seed, 0))
        self.module = build()
        self._tensors = list(self.module.parameters())
        self.optimizer = torch.optim.Adam(
            self._tensors, self.settings["learning_rate"], eps=1e-5, foreach=not fused, fused=fused
        )
        self.carried: dict[str, Array] = {"steps": np.zeros((), dtype=np.int64)}

    @property
    def steps_done(self) -> int:
        return int(self.carried["steps"])

    @property
    def share_done(self) -> float:
        return self.steps_done / self.design.metadata.steps

    def advance(self, steps: int, progress: Progress) -> None:
        self.carried["steps"] += steps
        progress(self.share_done)

    def descend(self, loss: torch.Tensor) -> None:
        """Take one step of the optimiser."""
        self.optimizer.param_groups[0]["lr"] = self.settings["learning_rate"] * (1 - (1 - LAST_RATE) * self.share_done)
        self.optimizer.zero_grad()
        torch.autograd.backward(loss)
        nn.utils.clip_grad_norm_(self._tensors, self.settings["max_grad_norm"], foreach=True)
        self.optimizer.step()

    def checkpoint(self) -> dict[str, Array]:
        return super().checkpoint() | {f"carried/{name}": array for name, array in self.carried.items()}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        super().restore(arrays)
        for name, array in self.carried.items():
            array[...] = arrays[f"carried/{name}"].reshape(array.shape)
