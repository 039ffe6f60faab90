"""The table of learners, each with its tuned settings. docs/training.md explains the settings."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Annotated, Any, NamedTuple

from pydantic import ValidationError, create_model

from mdpnet_agents.policies.architecture import MAX_DEPTH, MAX_WIDTH
from mdpnet_env.core.dynamics import Dynamics, flat_action_count
from mdpnet_env.errors import InputError, TooLargeError
from mdpnet_env.network.support import ANY_KEYS, ANY_SOURCES, COSTS, Support
from mdpnet_env.utils import checks, fields

MAX_Q_VALUES = 10_000

_Steps = Annotated[int, fields.whole(1, 10**12)]
_Envs = Annotated[int, fields.whole(1, 2**16)]
_Batch = Annotated[int, fields.whole(2, 2**20)]
_Repeats = Annotated[int, fields.whole(1, 1000)]
_Share = Annotated[float, fields.real(0, 1)]
_Rate = Annotated[float, fields.real(1e-9, 1)]
_Clip = Annotated[float, fields.real(1e-6, 1e9)]
_Weight = Annotated[float, fields.real(0, 1e9)]
_Mask = Annotated[str, fields.checked_by(checks.choice, ("feasible", "work-conserving"))]
_Width = Annotated[int, fields.whole(1, MAX_WIDTH)]
_Units = Annotated[int, fields.whole(0, MAX_WIDTH)]
_Actions = Annotated[str, fields.checked_by(checks.choice, ("discrete", "multi"))]
_Flag = Annotated[bool, fields.checked_by(checks.flag)]
_Budget = Annotated[float, fields.real(0.01, 1e9)]
_Real = Annotated[float, fields.real(-checks.MAX_REAL)]
_KINDS: dict[type, Any] = {bool: _Flag, int: Annotated[int, fields.whole(-(2**53))]}


class _Settings(fields.Table):
    width: _Width = 64
    depth: Annotated[int, fields.whole(1, MAX_DEPTH)] = 2
    max_grad_norm: _Clip = 0.5
    checkpoint_steps: _Steps = 131_072


class _ScaledReward(_Settings):
    reward_clip: _Clip = 3.0


class _DriftEpisodes(_ScaledReward):
    episode_slots: _Steps = 128
    virtual_weight: _Weight = 1.0


class _ActorCritic(_Settings):
    actions: _Actions = "discrete"
    embedding: _Units = 0
    envs: _Envs = 256
    learning_rate: _Rate = 3e-3
    gamma: _Share = 0.98
    batch_size: _Batch = 1024
    n_steps: _Batch = 16
    n_epochs: _Repeats = 2
    gae_lambda: _Share = 0.4
    clip_range: _Clip = 0.2
    ent_coef: _Weight = 0.3  # An untrained policy lets X explode and soon drops everything. Only exploring leads back.
    final_ent_coef: _Weight = 0.01
    vf_coef: _Weight = 0.5


class _PPO(_DriftEpisodes, _ActorCritic):
    """Trained by PPO on the drift reward, with no mask."""


class _MaskablePPO(_PPO):
    """Trained by MaskablePPO on the drift reward, with the work-conserving mask."""

    mask: _Mask = "work-conserving"


class _DQN(_DriftEpisodes):
    """Trained by DQN on the drift reward, with no mask."""

    max_grad_norm: _Clip = 10.0
    envs: _Envs = 128
    learning_rate: _Rate = 2e-3
    gamma: _Share = 0.97
    batch_size: _Batch = 512
    buffer_size: _Steps = 200_000
    learning_starts: Annotated[int, fields.whole(0, 10**12)] = 10_000
    gradient_steps: _Repeats = 1
    target_update_interval: _Steps = 6400
    exploration_fraction: _Rate = 0.2
    exploration_final_eps: _Share = 0.05


class _NeuralSSP(_ScaledReward, _ActorCritic):
    """The paper's frame controller, with a policy trained on single frames in place of the table."""

    mask: _Mask = "feasible"  # A frame's cost credits service to an empty queue, so the best policy may idle.
    gamma: _Share = 0.997  # Renewals discount already. More makes serving a delay queue look worth too little.
    gae_lambda: _Share = 0.85
    n_steps: _Batch = 64
    batch_size: _Batch = 2048
    n_epochs: _Repeats = 3
    ent_coef: _Weight = 0.05
    final_ent_coef: _Weight = 0.05


class _Lagrangian(_ActorCritic):
    """Trained by PPO for the fewest drops, with a learned price on each limit and on the budget."""

    stability_backlog: _Budget = 1.0  # `rl.train` sets it from the task or the network's size.
    mask: _Mask = "work-conserving"
    beliefs: _Flag = True  # Where channels are hidden.
    memory: _Units = 0
    checkpoint_steps: _Steps = 262_144
    envs: _Envs = 128
    n_steps: _Batch = 32
    gamma: _Share = 0.99
    gae_lambda: _Share = 0.7
    limit_step: _Weight = 0.1
    budget_step: _Weight = 0.05
    slope: _Weight = 0.1
    advantage_lambda: _Share = 0.3
    margin: Annotated[float, fields.real(0, 0.5)] = 0.01


class _Recurrent(_Lagrangian):
    """ppo-lagrangian with a GRU in place of beliefs, so that it is told nothing of the channels."""

    beliefs: _Flag = False
    memory: _Units = 32


class _LinkPPO(_Settings):
    """PPO with one small network for all links. It is told only the structure, and plays both suites."""

    stability_backlog: _Budget = 1.0  # `rl.train` sets it from the task or the number of queues.
    any_network: _Flag = False
    width: _Width = 16
    depth: Annotated[int, fields.whole(1, MAX_DEPTH)] = 1
    embedding: _Units = 4
    checkpoint_steps: _Steps = 1_048_576
    envs: _Envs = 32
    n_steps: _Batch = 128
    learning_rate: _Rate = 3.5e-3
    gamma: _Share = 0.98
    batch_size: _Batch = 1024
    n_epochs: _Repeats = 1
    gae_lambda: _Share = 0.85
    advantage_lambda: _Share = 0.0
    clip_range: _Clip = 0.2
    ent_coef: _Weight = 0.01
    final_ent_coef: _Weight = 0.001
    vf_coef: _Weight = 0.5
    horizon: Annotated[float, fields.real(2, 1e5)] = 3000.0
    recall: _Rate = 0.15


class _LearnedIndex(_Settings):
    """One small Q-network, trained on random networks, rates every queue: it runs at any size."""

    width: _Width = 32
    max_grad_norm: _Clip = 10.0
    checkpoint_steps: _Steps = 49_152
    envs: _Envs = 48
    learning_rate: _Rate = 3e-3
    gamma: _Share = 0.98
    batch_size: _Batch = 2048
    n_epochs: _Repeats = 2
    tau: _Rate = 0.05
    exploration: _Share = 0.1


class Registration(NamedTuple):
    """How a user named an agent or a learner, so that a worker can do the same."""

    again: Callable[[], None]
    module: ModuleType | None  # That of the user's code.


@dataclass(frozen=True)
class Learner:
    """One algorithm of `mdpnet train`."""

    settings: type[_Settings]  # Its docstring describes the shipped policy in `mdpnet list`.
    steps: int  # The default length of a run.
    support: Support
    value_based: bool = False  # The actor is a Q-network: there is no critic, and no distribution to sample.
    framed: bool = False  # It trains on single frames, and acts on the Θ of each frame's first slot.
    priced: bool = False  # It is trained for limits and a budget on ΣQ, not for a V, and in plain torch.
    portable: bool = False  # Its weights do not depend on a network, and play any.
    linked: bool = False  # It rates each link by a shared network. With `any_network` its policy is portable.
    # The rest is for a registered learner, as `register_learner` describes it.
    like: str | None = None
    algorithm: type | None = None
    preset: Mapping[str, Any] = field(default_factory=dict)
    registration: Registration | None = None

    def check_network(self, name: str, dynamics: Dynamics) -> None:
        """Raise `InputError` if this learner, which is called `name`, cannot run on the network."""
        if self.value_based and not self.portable and (count := flat_action_count(dynamics)) > MAX_Q_VALUES:
            raise TooLargeError(
                f"{name} would need {checks.amount(count)} outputs, one an action; the limit is {MAX_Q_VALUES:,}. "
                "Use maskable-ppo."
            )
        able = [other for other, learner in LEARNERS.items() if not learner.support.refusal(dynamics)]
        self.support.require(name, dynamics, f"Use {', '.join(able)}." if able else _STOCK)


_STOCK = "No built-in learner does. Train a library's on a Shaped id, as docs/libraries.md shows."
_REWARDED = ANY_SOURCES.handling(*COSTS)  # These learn from the environment's own reward.
PORTABLE = _REWARDED  # What a policy of link-ppo for any network plays: those of the paper's kind.
_FRAMED = _REWARDED.without("hidden", "no_renewals", "holding_cost", "success")
_PRICED = ANY_SOURCES  # Their prices and steps are sized for drops that cost 1.

LEARNERS = {
    "ppo": Learner(_PPO, 1_500_000, _REWARDED),
    "maskable-ppo": Learner(_MaskablePPO, 1_500_000, _REWARDED),
    "dqn": Learner(_DQN, 1_000_000, _REWARDED, value_based=True),
    "neural-ssp": Learner(_NeuralSSP, 2_000_000, _FRAMED, framed=True),
    "ppo-lagrangian": Learner(_Lagrangian, 4_000_000, _PRICED, priced=True),
    "recurrent-ppo": Learner(_Recurrent, 8_000_000, _PRICED, priced=True),
    "learned-index": Learner(_LearnedIndex, 3_000_000, _PRICED, value_based=True, priced=True, portable=True),
    "link-ppo": Learner(_LinkPPO, 3_000_000, ANY_KEYS, priced=True, linked=True),
}


def checked_settings(algorithm: str, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return all of a learner's settings: the checked overrides, and the defaults of the rest."""
    learner = LEARNERS[checks.choice("algorithm", algorithm, LEARNERS)]
    return _validated(algorithm, learner.settings, learner.preset, overrides)


def _validated(name: str, model: type[_Settings], preset: Mapping[str, Any], overrides: Any) -> dict[str, Any]:
    if not isinstance(overrides, Mapping | None):
        raise InputError(f"settings must be a dict, such as {{'gamma': 0.99}}, not {checks.shown(overrides)}.")
    for key in overrides or {}:
        checks.choice(f"{name} setting", key, model.model_fields)
    try:
        return model.model_validate({**preset, **(overrides or {})}, context=fields.NAME_FIELDS).model_dump()
    except ValidationError as error:
        raise error.errors()[0]["ctx"]["error"] from None


def constructor_settings(algorithm: type) -> set[str]:
    """Name what a stable-baselines3 class takes, itself or through `**kwargs`, other than what a trainer sets."""
    names: set[str] = set()
    for kind in algorithm.__mro__:
        found = inspect.getfullargspec(kind)
        names.update(found.args, found.kwonlyargs)
        if not found.varkw:
            break
    return names - {"self", "policy", "env", "policy_kwargs", "seed", "device"}


def variant(like: str, algorithm: type | None, settings: Mapping[str, Any] | None) -> Learner:
    """Check the arguments of `register_learner`, and return the learner that they describe."""
    base = LEARNERS[checks.choice("learner", like, [name for name, one in LEARNERS.items() if not one.like])]
    if algorithm is not None and (base.priced or not (inspect.isclass(algorithm) and hasattr(algorithm, "learn"))):
        raise InputError("algorithm is a stable-baselines3 class, in place of ppo's, maskable-ppo's or dqn's.")
    new = constructor_settings(algorithm) - base.settings.model_fields.keys() if algorithm else set()
    given = dict(settings) if isinstance(settings, Mapping) else {}
    own: dict[str, Any] = {key: (_KINDS.get(type(given[key]), _Real), given[key]) for key in given if key in new}
    model = create_model("Settings", __base__=base.settings, __doc__=f"A learner like {like}.", **own)
    checked = _validated(like, model, {}, settings)
    return replace(base, settings=model, like=like, algorithm=algorithm, preset={key: checked[key] for key in given})
