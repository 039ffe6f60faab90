"""A saved policy as an agent that reads the raw observation, like every other built-in one."""

import copy
import warnings
from pathlib import Path

import numpy as np

from mdpnet_agents.controllers.base import BuiltInAgent, Setting
from mdpnet_agents.policies.forward import NeuralState, Wiring
from mdpnet_agents.policies.index_agent import LearnedIndex
from mdpnet_agents.policies.layers import pack
from mdpnet_agents.policies.link_agent import LinkAgent
from mdpnet_agents.policies.saved import SavedPolicy, read_policy
from mdpnet_env.errors import InputError
from mdpnet_env.network.beliefs import new_beliefs
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import fingerprint
from mdpnet_env.utils import checks


class TrainedAgent(BuiltInAgent):
    """Acts by a saved policy, computing its own features and mask. The environment repairs unmasked actions."""

    def __init__(self, setting: Setting, saved: SavedPolicy, seed: int = 0) -> None:
        super().__init__(setting)
        design, shape, truth = saved.design, saved.design.architecture, setting.problem.dynamics
        design.check_fit(truth)
        assert isinstance(truth, NetworkDynamics)
        design.metadata.learner.check_network(design.metadata.algorithm, truth)
        self.metadata, self._rules = design.metadata, truth.rules
        lows, self._size = design.space.low[design.table.columns], len(design.space.low)
        self._wiring = Wiring(*design.table, lows, shape.direct, shape.queues, shape.heads, shape.scored)
        batches = {"queue": len(shape.queues), "input": 0, "recall": 0, "actor": 0}
        self._layers = {part: pack(saved.weights, shape.layers(part), batch) for part, batch in batches.items()}
        count = truth.rules.queue_count
        self._beliefs = new_beliefs(truth, range(count, 2 * count) if design.metadata.features == "beliefs" else [])
        self._seed = checks.whole("seed", seed, 0, 2**63 - 1)
        self._sampling = self.metadata.learner.priced  # A constrained optimum mixes actions.

    def new_state(self) -> NeuralState:
        metadata, entries = self.metadata, len(self._wiring.heads)
        return NeuralState(
            rules=self._rules,
            wiring=self._wiring,
            **{part: layers.copy() for part, layers in self._layers.items()},
            beliefs=self._beliefs._replace(state=self._beliefs.state.copy()),
            masked=metadata.mask != "none",
            conserving=metadata.mask == "work-conserving",
            multi=metadata.actions == "multi",
            framed=metadata.learner.framed,
            sampling=self._sampling,
            seen=np.zeros(self._size),
            logits=np.zeros(entries, dtype=np.float32),
            mask=np.ones(entries, dtype=np.int8),
            memory=np.array([0, self._seed], dtype=np.int64),
        )

    def _new_sampler(self) -> "TrainedAgent | None":
        if greedy := self.metadata.learner.value_based:
            warnings.warn(f"{self.metadata.algorithm} has no distribution to sample, so it stays greedy.", stacklevel=1)
        if greedy or self._sampling:
            return None
        sampler = copy.copy(self)
        sampler._sampling, sampler._memory = True, None
        return sampler


def agent_of(saved: SavedPolicy, setting: Setting, seed: int = 0, budget: float | None = None) -> BuiltInAgent:
    """Build the agent that acts by a policy. Only a portable one can be given a `budget` to aim for."""
    metadata = saved.design.metadata
    if budget is not None and not metadata.portable:
        raise InputError(
            "Only a policy for any network takes stability_backlog: learned-index, or link-ppo with any_network=true. "
            "Any other keeps what it was trained for."
        )
    if metadata.learner.linked:
        return LinkAgent(setting, saved, seed, budget)
    return LearnedIndex(setting, saved, budget) if metadata.portable else TrainedAgent(setting, saved, seed)


def agent_from(folder: Path, label: str, setting: Setting, seed: int = 0, budget: float | None = None) -> BuiltInAgent:
    """Load a training folder as an agent. Warn if it is unfinished, or was trained for another network or V."""
    saved = read_policy(folder)
    agent, metadata = agent_of(saved, setting, seed, budget), saved.design.metadata
    others = []
    if fingerprint(saved.design.network) != setting.problem.fingerprint and not metadata.portable:
        others.append("on another network")
    if metadata.V != setting.V and not metadata.learner.priced:
        others.append(f"for V = {metadata.V:g}, not {setting.V:g}")
    if others:
        warnings.warn(f"{label} was trained {' and '.join(others)}. It runs as it was trained.", stacklevel=2)
    if not metadata.finished:
        warnings.warn(
            f"{label} has done only {metadata.steps_done:,} of its {metadata.steps:,} training steps.", stacklevel=2
        )
    return agent
