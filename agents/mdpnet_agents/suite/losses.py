"""Shows where agents lose: each queue's cost against the baseline's, and each limit's use."""

from collections.abc import Iterator

from mdpnet_agents.suite.results import SuiteResult, label_of
from mdpnet_env.network.spec import queue_names
from mdpnet_env.utils.checks import printable

_USUAL = ("backpressure", "index")


def loss_tables(result: SuiteResult) -> Iterator[tuple[str, list[list[str]]]]:
    """For each task, a title and a table with a column for each agent. The baseline's comes first."""
    for task in result.tasks:
        agents = [agent for agent in result if agent.tasks[task.name].queue_costs is not None]
        agents.sort(key=lambda agent: (agent.name != result.baseline, agent.name not in _USUAL))
        if not agents:
            continue
        played = [agent.tasks[task.name] for agent in agents]
        cells = [["", *map(label_of, agents)]]
        for name, first, *others in zip(
            queue_names(task.network), *(one.queue_costs or () for one in played), strict=True
        ):
            if first or any(others):
                differences = (f"{cost:.4f} ({cost - first:+.4f})" for cost in others)
                cells.append([f"cost of {printable(name)}", f"{first:.4f}", *differences])
        for name in played[0].limit_use:
            uses = (one.limit_use[name] for one in played)
            cells.append([f"use of {printable(name)}", *("-" if use is None else f"{use:.1%}" for use in uses)])
        yield printable(task.name), cells
