"""Recomputes the bounds of the suite's tasks, and sets them beside the frozen ones.

Usage: python scripts/suite_bounds.py [TASK ...] [--write]   (all tasks by default)

It exits with 1 if a frozen bound is above what the solvers can prove now. Where their fixed work runs out, rounding
decides how far they get, so a task that falls short is solved again with more. --write replaces the frozen tasks, which
is only for a new version of the suite.
"""

import json
import sys
from unittest import mock

from mdpnet_agents.evaluation.protocol import FIRST_RESERVED_SEED
from mdpnet_agents.solvers.bounds import best
from mdpnet_agents.suite import get_task
from mdpnet_agents.tasks import frozen
from mdpnet_agents.tasks.custom import bound_and_prices
from mdpnet_agents.utils import cache
from mdpnet_env import Network, random_network

SLOTS = 10**5
PRESETS = {  # Each task's track, preset and budget.
    "paper": ("classic", "paper", 30),
    "delay": ("classic", "delay", 30),
    "two-flows": ("classic", "two-flows", 30),
    "fading": ("classic", "fading", 20),
    "crowded": ("classic", "crowded", 300),
    "paper-tight": ("tight", "paper", 6),
    "fading-tight": ("tight", "fading", 8),
    "bursty": ("memory", "bursty", 50),
    "hidden": ("memory", "hidden", 50),
    "cell": ("scale", "cell", 120),
    "city": ("scale", "city", 480),
}
UNSEEN_QUEUES = (6, 9, 12, 18, 24, 30, 39, 48)  # A third are stability queues, and every other network is hidden.


def definitions():
    found = {name: (track, Network.load(preset), budget) for name, (track, preset, budget) in PRESETS.items()}
    for index, count in enumerate(UNSEEN_QUEUES):
        sizes = {"delay_queues": 2 * count // 3, "stability_queues": count // 3}
        network = random_network(FIRST_RESERVED_SEED + index, **sizes, hidden=index % 2 == 1)
        found[f"unseen-{index}"] = ("unseen", network, 15 * sizes["stability_queues"])
    return found


def solved(name, track, network, budget):
    runs = {"slots": SLOTS, "seeds": 8 if track in ("scale", "unseen") else 64}
    task = {"name": name, "track": track, "budget": budget, **runs, **bound_and_prices(network, budget)}
    return task | {"network": network.to_dict()}


def solved_longer(network, budget):
    with mock.patch.object(best, "WORK", 5 * best.WORK), mock.patch.object(cache, "cached", lambda _, solve: solve()):
        return best.lower_bound(network, budget).value


def main(arguments):
    known, found, unproved = definitions(), [], []
    for name in [one for one in arguments if one != "--write"] or known:
        found.append(task := solved(name, *known[name]))
        line = f"{name:<14}{task['bound']:.6f}  {task['method']:<8}"
        if "--write" not in arguments:
            line += f"frozen {get_task(name).bound:.6f}"
            if get_task(name).bound > task["bound"] + 1e-6:
                line += f"  with more work {(longer := solved_longer(*known[name][1:])):.6f}"
                if get_task(name).bound > longer + 1e-6:
                    unproved.append(name)
        print(line, flush=True)
    if arguments == ["--write"]:
        frozen.FILE.write_text("[\n" + ",\n".join(map(json.dumps, found)) + "\n]\n", encoding="utf-8")
    if unproved:
        sys.exit(f"Not proved again: {', '.join(unproved)}")


if __name__ == "__main__":
    main(sys.argv[1:])
