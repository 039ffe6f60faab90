"""PPO and DQN from stable-baselines3, as trainers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from torch import nn

from mdpnet_agents.policies.learners import constructor_settings
from mdpnet_agents.policies.saved import Design
from mdpnet_agents.rl.frame_baseline import FrameBaseline
from mdpnet_agents.rl.run_plan import rollout_steps, round_up
from mdpnet_agents.rl.sharing import MaskableSharedPolicy, SharedPolicy
from mdpnet_agents.rl.trainer import EXPLORING, LAST_RATE, Trainer, linear_layers, stream_seed
from mdpnet_agents.rl.vec_env import SB3VecEnv
from mdpnet_agents.utils import generators
from mdpnet_agents.utils.progress import Progress
from mdpnet_env import FrameVectorEnv, NetworkVectorEnv
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.errors import InputError
from mdpnet_env.utils.arrays import Array
from mdpnet_env.wrappers import VectorBoundedFeatures, VectorScaledReward

MANY_STAGES = 10  # With fewer, an entropy bonus that fell a stage at a time would stay high for too long.
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class _OwnGenerators:
    """Gives a model random states of its own. stable-baselines3 would reseed and draw from the user's global ones."""

    generators: dict[str, Any] | None = None

    def set_random_seed(self: Any, seed: int | None = None) -> None:
        if seed is not None:
            self.generators = {}
            with generators.borrowed(self.generators):
                generators.seed_all(seed)
            self.action_space.seed(seed)
            if self.env is not None:
                self.env.seed(seed)

    def learn(self, *args: Any, **kwargs: Any) -> Any:
        with generators.borrowed(self.generators):
            return super().learn(*args, **kwargs)  # type: ignore[misc]

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "generators"]  # type: ignore[misc]


class SB3Trainer(Trainer):
    """Holds a stable-baselines3 model in its training environment, on the design's network unless another is given."""

    def __init__(self, design: Design, dynamics: Dynamics | None = None, seed: int | None = None) -> None:
        super().__init__(design)
        metadata, masked = design.metadata, design.metadata.mask != "none"
        usual: Any = DQN if self.learner.value_based else MaskablePPO if masked else PPO
        kind = self.learner.algorithm or usual
        if getattr(kind, "policy_aliases", {}).get("MlpPolicy") is not usual.policy_aliases["MlpPolicy"]:
            raise InputError(f"{kind.__name__} lacks the MlpPolicy of {usual.__name__}. Choose another `like`.")
        env = self._environment(dynamics or design.config.dynamics)
        layers = {"net_arch": [metadata.width] * metadata.depth, "activation_fn": nn.ReLU}
        policy: Any = "MlpPolicy"
        if metadata.embedding:
            policy, layers["architecture"] = MaskableSharedPolicy if masked else SharedPolicy, design.architecture
        given = {"train_freq": 1} | self.settings  # DQN would skip steps of the vector environment.
        own = {key: given[key] for key in given.keys() & constructor_settings(kind)}
        kind = type(kind.__name__, (_OwnGenerators, kind), {})
        seed = stream_seed(metadata.seed if seed is None else seed, 0)
        states: dict[str, Any] = {}
        with generators.borrowed(states):
            generators.seed_all(seed)  # For the initial weights.
            self.model = kind(policy, env, policy_kwargs=layers, seed=seed, device="cpu", **own)
        self.model.generators = states
        self.module, self.optimizer = self.model.policy, self.model.policy.optimizer

    def _environment(self, dynamics: Dynamics) -> SB3VecEnv:
        metadata, settings = self.design.metadata, self.settings
        arguments: dict[str, Any] = {"V": metadata.V, "actions": metadata.actions, "mask": metadata.env_mask}
        envs: VectorEnv[Any, Any, Any]
        if metadata.learner.framed:
            envs = FrameBaseline(FrameVectorEnv(settings["envs"], dynamics, autoreset_mode="same-step", **arguments))
        else:
            arguments.update(max_episode_steps=settings["episode_slots"], virtual_weight=settings["virtual_weight"])
            envs = NetworkVectorEnv(settings["envs"], dynamics, start="random", autoreset_mode="same-step", **arguments)
        scaled = VectorScaledReward(envs, settings["reward_clip"])
        return SB3VecEnv(VectorBoundedFeatures(scaled, metadata.feature_scale))

    @property
    def steps_done(self) -> int:
        return int(self.model.num_timesteps)

    def _falling(self, last: float, share: float) -> float:
        """Fall from 1 to `last` over this share of the run. The library's schedules would restart with each stage."""
        return 1 - (1 - last) * min(self.steps_done / (share * self.design.metadata.steps), 1)

    def train_stage(self, steps: int, seed: int, progress: Progress) -> Mapping[str, float]:
        def after_step(*_: object) -> bool:
            progress(self.steps_done / self.design.metadata.steps)
            return True

        self.model.lr_schedule = lambda _: self.settings["learning_rate"] * self._falling(LAST_RATE, 1)
        self.model.set_logger(logger := Logger(None, []))
        self.model.set_random_seed(seed)
        self.model._last_obs = None  # So that `learn` resets the environments.
        self.model.learn(steps, callback=after_step, log_interval=None, reset_num_timesteps=False)
        return logger.name_to_value

    def checkpoint(self) -> dict[str, Array]:
        return super().checkpoint() | {"counts": np.array([self.model.num_timesteps, self.model._n_updates])}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        super().restore(arrays)
        self.model.num_timesteps, self.model._n_updates = arrays["counts"].tolist()

    def for_fine_tuning(self, weights: Mapping[str, Array]) -> Any:
        """Return the model with these weights, a low learning rate and little exploration, as training ends with."""
        with torch.no_grad():
            for name, tensor in self.parameters().items():
                tensor.copy_(torch.as_tensor(weights[name]))
        self.model.learning_rate /= 10
        self.model._setup_lr_schedule()
        return self.model


class PPOTrainer(SB3Trainer):
    """PPO, or MaskablePPO if the design has a mask."""

    def train_stage(self, steps: int, seed: int, progress: Progress) -> Mapping[str, float]:
        total, rollout = self.design.metadata.steps, rollout_steps(self.settings)
        ends = self.settings["ent_coef"], self.settings["final_ent_coef"]
        # The library has no schedule for the entropy bonus. It is set for each stage, or else for each rollout.
        # A short run explores to its end: one that stops early can be caught dropping every packet.
        long = round_up(self.settings["checkpoint_steps"], self.settings) * MANY_STAGES <= total
        held, falling = (steps, EXPLORING * total) if long else (rollout, max(total - rollout, 1))
        start = self.steps_done

        def after_step(share: float) -> None:
            since = start + (self.steps_done - 1 - start) // held * held
            self.model.ent_coef = float(np.interp(since, (0, falling), ends))
            progress(share)

        return super().train_stage(steps, seed, after_step)

    def parameters(self) -> dict[str, torch.Tensor]:
        policy, body = self.model.policy, self.model.policy.mlp_extractor
        return linear_layers(
            queue=[body.embed, body.score] if self.design.architecture.embedding else [],
            actor=[body.policy_net, policy.action_net],
            critic=[body.value_net, policy.value_net],
        )

    def for_fine_tuning(self, weights: Mapping[str, Array]) -> Any:
        self.model.ent_coef = self.settings["final_ent_coef"]
        return super().for_fine_tuning(weights)


class DQNTrainer(SB3Trainer):
    """DQN, with an update after every step of the vector environment."""

    def train_stage(self, steps: int, seed: int, progress: Progress) -> Mapping[str, float]:
        last, share = self.settings["exploration_final_eps"], self.settings["exploration_fraction"]
        self.model.exploration_schedule = lambda _: self._falling(last, share)
        return super().train_stage(steps, seed, progress)

    def parameters(self) -> dict[str, torch.Tensor]:
        return linear_layers(actor=[self.model.q_net])

    def checkpoint(self) -> dict[str, Array]:
        model, buffer = self.model, self.model.replay_buffer
        counts = np.array([model._n_calls, buffer.pos, buffer.full, model.exploration_rate], dtype=np.float64)
        replay = {f"replay/{name}": getattr(buffer, name)[: buffer.size()] for name in _REPLAY}
        return super().checkpoint() | replay | {"dqn": counts}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        super().restore(arrays)
        model, buffer = self.model, self.model.replay_buffer
        calls, position, full, model.exploration_rate = arrays["dqn"].tolist()
        model._n_calls, buffer.pos, buffer.full = int(calls), int(position), bool(full)
        for name in _REPLAY:
            getattr(buffer, name)[: buffer.size()] = arrays[f"replay/{name}"]

    def for_fine_tuning(self, weights: Mapping[str, Array]) -> Any:
        model = super().for_fine_tuning(weights)
        model.q_net_target.load_state_dict(model.q_net.state_dict())
        model.exploration_initial_eps = model.exploration_rate = least = model.exploration_final_eps
        model.exploration_schedule = lambda _: least
        return model
