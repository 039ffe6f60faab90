"""Sets each built-in agent for a task, as the task's set prescribes."""

from mdpnet_agents.policies.shipped import TRAINING_SEEDS
from mdpnet_agents.registry import builtin
from mdpnet_agents.registry.names import spelled
from mdpnet_agents.tasks import Task, set_of


def tuned(name: str, task: Task) -> list[str]:
    """Name a built-in agent's policies for the task: one for each shipped training seed, with its trade-off set.

    What the name sets already is kept.
    """
    head, options = builtin.parse_name(name)
    entry = builtin.AGENTS[head]
    option = "stability_backlog" if "stability_backlog" in entry.options else entry.tradeoff
    usual = task.budget if option == "stability_backlog" else None
    value = set_of([task]).settings.get(head, {}).get(task.name, usual)
    setting = {} if option is None or value is None else {option: value}
    every_seed = "training_seed" in entry.options and "training_seed" not in options
    seeds = [{"training_seed": seed} for seed in TRAINING_SEEDS] if every_seed else [{}]
    return [f"{head}:{spelled(setting | seed | options, ',')}".removesuffix(":") for seed in seeds]
