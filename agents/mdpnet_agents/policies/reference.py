"""The agent `reference`: the policy whose cost scores 100 on a task with holding costs.

`references/` has the best known policy of each preset without an optimum, as a training folder, a tuned rule or the
options of backpressure. They are copies, so that tuning or training again cannot move a frozen score.
scripts/holding_suite.py chooses them.
"""

import json
from pathlib import Path

from mdpnet_agents.controllers.base import BuiltInAgent, Setting
from mdpnet_agents.controllers.optimal_holding import OptimalHolding
from mdpnet_agents.controllers.pressure import Backpressure
from mdpnet_agents.controllers.tuned import TunedBackpressure
from mdpnet_agents.policies.agent import agent_from
from mdpnet_agents.solvers.holding.solution import shipped_file
from mdpnet_env.errors import TooLargeError, UnsupportedError
from mdpnet_env.network.loader import NetworkDynamics

HOME = Path(__file__).with_name("references")


def reference(setting: Setting) -> BuiltInAgent:
    """The holding suite's reference: the optimal policy, a preset's best known one, or else tuned-backpressure."""
    model = setting.problem.dynamics
    if not (isinstance(model, NetworkDynamics) and model.holding):
        raise UnsupportedError("reference needs holding costs on stability queues. For drops, use index.")
    if path := shipped_file(HOME, model):
        if path.is_dir():
            return agent_from(path, "The reference", setting)
        rule = json.loads(path.read_bytes())
        return TunedBackpressure(setting, file=str(path)) if "format" in rule else Backpressure(setting, **rule)
    try:
        return OptimalHolding(setting)
    except (TooLargeError, UnsupportedError):
        return TunedBackpressure(setting)


def method_of(agent: BuiltInAgent) -> str:
    """What kind of agent a reference is."""
    rules = {OptimalHolding: "dynamic-programming", TunedBackpressure: "tuned-backpressure"}
    return (rules | {Backpressure: "backpressure with options"}).get(type(agent), "link-ppo")
