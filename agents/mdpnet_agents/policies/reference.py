"""The agent `reference`: the policy whose cost scores 100 on a task with holding costs.

`references/` has the best known policy of each preset without an optimum, as a tuned rule or a training folder. They
are copies, so that tuning or training again cannot move a frozen score. scripts/holding_suite.py chooses them.
"""

from pathlib import Path

from mdpnet_agents.controllers.base import BuiltInAgent, Setting
from mdpnet_agents.controllers.optimal_holding import OptimalHolding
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
        return (
            agent_from(path, "The reference", setting) if path.is_dir() else TunedBackpressure(setting, file=str(path))
        )
    try:
        return OptimalHolding(setting)
    except (TooLargeError, UnsupportedError):
        return TunedBackpressure(setting)


def method_of(agent: BuiltInAgent) -> str:
    """The name of the agent that a reference is."""
    return {OptimalHolding: "dynamic-programming", TunedBackpressure: "tuned-backpressure"}.get(type(agent), "link-ppo")
