"""Calls a user's agent, whichever form it has: a model with `predict`, a function, or a factory of either."""

import contextlib
import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from mdpnet_agents.evaluation import logits
from mdpnet_agents.registry.contender import from_factory, is_model, parameters_of
from mdpnet_agents.registry.spaces import check_fit
from mdpnet_agents.registry.vec_wrappers import ModelView
from mdpnet_env.errors import InputError
from mdpnet_env.utils import checks

# Libraries whose callables seldom map an observation to an action, and what to pass in their place.
_WRONG_KINDS = {
    "tianshou": "A Tianshou policy takes a Batch. Pass a function: "
    "lambda observation: policy.compute_action(observation)",
    "torch": "A torch module maps tensors to tensors. Pass Contender(module, batched=True), or a function that "
    "returns an action, such as: "
    "lambda observation: int(module(torch.as_tensor(observation, dtype=torch.float32)).argmax())",
}


def agent_seed(seed: int) -> int:
    """Derive the seed that an agent gets in place of its run's, which would let it replay the events.

    The result is a one-way hash below 10⁹, so it fits any library's generator and is never a reserved seed.
    """
    return int.from_bytes(hashlib.sha256(f"mdpnet agent {seed}".encode()).digest()) % 10**9


def stack(items: Sequence[Any]) -> Any:
    """Join observations, masks or infos into one batch."""
    if isinstance(items[0], Mapping):
        return {key: stack([item[key] for item in items]) for key in items[0] if all(key in item for item in items)}
    return np.array(items)


def _noise_period(model: Any) -> float:
    """Count the slots for which training keeps one draw of gSDE's noise: `sde_sample_freq`, or else a rollout."""
    if getattr(model, "sde_sample_freq", -1) > 0:
        return float(model.sde_sample_freq)
    if hasattr(model, "train_freq"):
        return float(model.train_freq.frequency if model.train_freq.unit.value == "step" else np.inf)
    return float(getattr(model, "n_steps", np.inf))  # A bare policy knows no rollout.


def _check_signature(function: Any, name: str, cure: str, count: int, options: Mapping[str, Any]) -> None:
    """Refuse a function that cannot be called with `count` arguments and these options."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*[None] * count, **options)
    except TypeError:
        raise InputError(f"{name}({', '.join(signature.parameters)}) has the wrong parameters. {cure}") from None


def _is_choice(action: Any) -> bool:
    """Whether a function's result is whole numbers, or the probabilities that `frame_regret` takes."""
    with contextlib.suppress(TypeError, ValueError):
        numbers = np.asarray(action)
        return bool(numbers.dtype.kind in "iu" or (numbers.min() >= 0 and abs(numbers.sum() - 1) < 1e-5))
    return False


class Caller:
    """Asks one agent for actions, and carries its recurrent state from call to call.

    Args:
        agent: A model, a function of one observation, or a factory of either.
        env: One environment with the spaces that the agent will meet. A factory may take it.
        seed: The seed that a factory may take.
        deterministic: Passed on to an agent that takes it.
        batched: Give batches to a function or a factory's agent too.

    Attributes:
        batched: Whether `act` takes a batch. It always does for a model.
        needs_masks: Whether the agent has the parameter `action_masks`.
        observe: The agent's method of that name, or None.
    """

    def __init__(self, agent: Any, env: gym.Env[Any, Any], seed: int, deterministic: bool, batched: bool) -> None:
        self.batched, self._starting = batched or is_model(agent), True
        given, agent = agent, from_factory(agent, {"env": env, "seed": seed})
        self._is_model = is_model(agent)
        if not self._is_model and not callable(agent):
            raise InputError(f"{checks.shown(agent)} is no agent: it has no predict method and is not a function.")
        if inspect.isclass(agent):
            name = agent.__name__
            raise InputError(f"The class {name} needs other arguments than env and seed. Pass lambda: {name}(...).")
        if agent is not given:  # Any other was checked when it was loaded.
            check_fit(agent, env)
        self._call: Callable[..., Any] = agent.predict if self._is_model else agent
        self.observe: Callable[..., Any] | None = getattr(agent, "observe", None)
        self._view, self._slot = ModelView(agent, env), 0
        noisy = not deterministic and getattr(agent, "use_sde", False)
        self._redraw = getattr(getattr(agent, "policy", agent), "reset_noise", None) if noisy else None
        self._period = _noise_period(agent) if noisy else 1
        accepted = parameters_of(self._call)
        self.needs_masks = "action_masks" in accepted
        takes_all = self._is_model and any(one.kind is one.VAR_KEYWORD for one in accepted.values())
        offered = {"episode_start": None, "deterministic": deterministic, **({"state": None} if self._is_model else {})}
        bound = getattr(self._call, "keywords", {})  # What a functools.partial has fixed stays fixed.
        self._options: dict[str, Any] = {
            key: value for key, value in offered.items() if (takes_all or key in accepted) and key not in bound
        }
        self._options.update({"action_masks": None} if self.needs_masks else {})
        name = getattr(self._call, "__name__", type(agent).__name__)
        cure = (
            "An agent takes the observation, and action_masks if it wants them. A factory takes env, seed or neither."
        )
        _check_signature(self._call, name, f"{cure} Bind any others with functools.partial.", 1, self._options)
        if self.observe is not None:
            cure = "It takes observation, action, reward, next_observation and info."
            _check_signature(self.observe, "observe", cure, 5, {})
        if deterministic and self.batched and logits.is_stock_actor(agent):
            self._call = functools.partial(logits.stock_greedy, agent)
        if not self._is_model:
            self._call = functools.partial(self._first_call, agent, isinstance(env.action_space, gym.spaces.Box))
        if batched and not self._options and logits.is_module(agent) and not self._is_model:
            self._call, self.needs_masks = functools.partial(self._first_batch, agent, env.action_space), True

    def _first_batch(self, module: Any, space: Any, observations: Any, action_masks: Any) -> Any:
        """A torch module that maps an array to actions is a function like any other. The rest get tensors."""
        with contextlib.suppress(TypeError, AttributeError, RuntimeError, InputError):
            actions = self._first_call(module, isinstance(space, gym.spaces.Box), observations)
            self.needs_masks, self._options = False, {}
            return actions
        self._call = functools.partial(logits.from_logits, module, space)
        return self._call(observations, action_masks)

    def _first_call(self, agent: Any, takes_floats: bool, observation: Any, **options: Any) -> Any:
        """Call a function for the first time, and explain the usual mistakes if it returns no action."""
        libraries = {kind.__module__.partition(".")[0] for kind in type(agent).__mro__}
        advice = next((text for library, text in _WRONG_KINDS.items() if library in libraries), None)
        try:
            action = agent(observation, **options)
        except Exception as error:
            if advice is None:
                raise
            raise InputError(f"{type(agent).__name__} failed on an observation ({error}). {advice}") from error
        if advice and (getattr(action, "requires_grad", False) or not (takes_floats or _is_choice(action))):
            raise InputError(f"{type(agent).__name__} returned {checks.shown(action)}, which is no action. {advice}")
        if callable(action) or is_model(action):
            raise InputError(
                "The function returned an agent, not an action. If it is a factory, name its parameter env."
            )
        if isinstance(action, tuple) and len(action) == 2 and action[1] is None:
            raise InputError("The function returned (action, state), as predict does. Pass the model itself.")
        self._call = agent
        return action

    def act(self, observations: Any, masks: Any, count: int, start: bool) -> Any:
        """Return a sequence of `count` actions.

        Args:
            observations: A batch of `count` observations if `batched`, and otherwise one.
            masks: Their action masks. They are read only if `needs_masks`.
            count: The size of the batch, which is 1 unless `batched`.
            start: Whether this is the first slot of the runs, which clears the recurrent state.
        """
        options = self._options
        if self.needs_masks:
            options["action_masks"] = masks
        if (start or self._starting) and "episode_start" in options:
            options["episode_start"], self._starting = np.full(count, start), start
        if start and "state" in options:
            options["state"] = None
        self._slot = 0 if start else self._slot + 1
        if self._redraw is not None and self._slot % self._period == 0:
            self._redraw(count)
        actions = self._call(self._view(observations, start), **options)
        if self._is_model:
            if not (isinstance(actions, tuple) and len(actions) == 2):
                raise InputError(f"predict must return (action, state), not {checks.shown(actions)}.")
            actions, state = actions
            if "state" in options:
                options["state"] = state
        if self.batched and (actions.shape if type(actions) is np.ndarray else np.shape(actions))[:1] != (count,):
            raise InputError(
                f"The agent got a batch of {count} observations, but returned {checks.shown(actions)}. Return an "
                "action for each, or pass a factory without batched=True: lambda: MyAgent()."
            )
        return actions if self.batched else [actions]
