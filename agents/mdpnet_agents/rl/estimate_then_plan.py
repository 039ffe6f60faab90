"""`estimate-then-plan`: plays a simple rule, fits a model to what it saw, and gives that to a controller."""

from typing import Any

import numpy as np

from mdpnet_agents.controllers.base import BuiltInAgent
from mdpnet_agents.registry.builtin import make_agent
from mdpnet_agents.rl.estimation import Estimator
from mdpnet_agents.tasks.learner_task import LearnerTask
from mdpnet_env import Network
from mdpnet_env.envs.config import config_of
from mdpnet_env.errors import InputError
from mdpnet_env.network.support import ANY_LINKS

FIRST_BLOCK, MOST_NUMBERS = 64, 2**22
PROBE, PROBE_EVERY = 8, 80  # For this many slots in so many, the servers stay on hidden channels taken in turn.
AIM = 0.99  # Of the budget. A wrong model's plan may overshoot it.


def _rule(model: Network, budget: float | None) -> Any:
    """A rule that is stable wherever a simple one is, and that stays on a hidden channel while it is good."""
    if budget is None:
        return make_agent("backpressure", model, greedy=True)
    return make_agent("backlog-weight", model, stability_backlog=budget)


def estimate(task: LearnerTask, steps: int, seed: int) -> Network:
    """Play one unbroken run. The rule is rebuilt on the estimate each time that the steps have grown fourfold."""
    env, estimator = task.make_env(actions="multi", max_episode_steps=-1), Estimator(task.structure)
    config, (observation, _), done, refit = config_of(env), env.reset(seed=seed), 0, 0
    ANY_LINKS.require("estimate-then-plan", config.dynamics, "Use link-ppo.")
    structure, sizes = task.structure, config.dynamics.layout.action_sizes
    servers, stride = np.arange(structure.servers), 1 if config.dynamics.listed else structure.servers
    while done < steps:
        if done >= refit:
            rule, refit = _rule(estimator.network(), task.budget), max(4 * done, FIRST_BLOCK)
        observations, actions = [observation], []
        for slot in range(done, min(refit, steps, done + MOST_NUMBERS // len(observation))):
            action = rule.predict(observation)[0]
            action = action if rule.setting.multi else np.array(np.unravel_index(action, sizes))
            turn, place = divmod(slot, PROBE_EVERY)
            if structure.hidden and place < PROBE:  # Or a channel that first looked bad would never be seen again.
                action[servers] = 1 + (turn * stride + servers) % (sizes[servers] - 1)
            observation, _, _, _, info = env.step(action)
            observations.append(observation)
            actions.append(info["action"])
        estimator.add(config.split(observations), np.array(actions))
        done += len(actions)
    return estimator.network()


def plan(model: Network, budget: float | None) -> BuiltInAgent:
    """The best controller that fits the model."""
    options = {} if budget is None else {"stability_backlog": AIM * budget}
    try:
        agent: BuiltInAgent = make_agent("dynamic-programming", model, **options)
    except InputError:  # It is too large, or the estimate is overloaded.
        agent = make_agent("tuned-backpressure" if budget is None else "index", model, **options)
    return agent
