"""Rebuilds what the holding suite ships, and checks its runs.

Usage: python scripts/holding_suite.py STEP [TASK ...]

  solve   the optimal policies of the track `solved`
  tune    the rules of tuned-backpressure
  train   link-ppo for longer, and on the lines a rule tuned for longer, into runs/references/TASK
  choose  the best known policy of each other task, on unreserved seeds: the present one, a kind of backpressure, a
          shipped link-ppo, or any policy folder or tuned rule in runs/references/TASK
  freeze  the references' costs on the reserved seeds. A change to those needs a new version of the suite.
  check   each reference's cost in the suite, against its cost on long runs of unreserved seeds
  cheat   an agent that knows when the runs end, and one that starves a queue
"""

import dataclasses
import itertools
import json
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from mdpnet_agents import make_agent, rl
from mdpnet_agents.controllers import tuned
from mdpnet_agents.evaluation.compiled_run import Rollout
from mdpnet_agents.evaluation.totals import PENALTY
from mdpnet_agents.policies import reference, shipped
from mdpnet_agents.policies.saved import copy_policy
from mdpnet_agents.registry.contender import Contender
from mdpnet_agents.solvers.holding import solution
from mdpnet_agents.suite import get_task
from mdpnet_agents.suite.scoring import score_task
from mdpnet_agents.suite.task_jobs import play
from mdpnet_agents.tasks import frozen
from mdpnet_agents.tasks.custom import holding_task
from mdpnet_agents.tasks.runs import evaluation_of, runs_of
from mdpnet_agents.tasks.task import UNCOUNTED
from mdpnet_env import Network
from mdpnet_env.envs.config import dynamics_of

TASKS = {  # Each one's track, slots and seeds.
    "uneven": ("solved", 100_000, 16),
    "lossy": ("solved", 200_000, 128),
    "criss-cross": ("solved", 200_000, 96),
    "n-model": ("solved", 400_000, 192),
    "diamond": ("solved", 100_000, 16),
    "downlink": ("wireless", 100_000, 64),
    "mesh": ("wireless", 100_000, 16),
    "reentrant-6": ("lines", 400_000, 64),
    "reentrant-12": ("lines", 500_000, 128),
    "reentrant-21": ("lines", 800_000, 96),
}
CANDIDATES, LONG_STEPS, LONG_EFFORT = Path("runs/references"), 30_000_000, 5


def solve(name):
    if TASKS[name][0] != "solved":
        return "has no optimum"
    found = solution.solve(dynamics_of(name), lambda _: None)
    solution.SHIPPED.mkdir(exist_ok=True)
    (solution.SHIPPED / f"{name}.json").write_text(json.dumps(found._asdict()) + "\n", encoding="utf-8")
    return f"at least {found.value:.6f}, with an estimated error of {found.error:.1e}, at the caps {found.caps}"


def tune(name):
    tuned.SHIPPED.mkdir(exist_ok=True)
    (path := tuned.SHIPPED / f"{name}.json").unlink(missing_ok=True)
    solution._presets.cache_clear()
    (agent := make_agent("tuned-backpressure", name)).save(path)
    return f"exponent {agent.rule.exponent:.2f}"


def train(name):
    if TASKS[name][0] == "solved":
        return "has its optimal policy"
    rl.train("link-ppo", task=name, out=CANDIDATES / name / "long", steps=LONG_STEPS, seed=3)
    if TASKS[name][0] == "lines":
        make_agent("tuned-backpressure", name, effort=LONG_EFFORT).save(CANDIDATES / name / "rule.json")
    return CANDIDATES / name


def choose(name):
    if (task := get_task(name)).track == "solved":
        return "has its optimal policy"
    grid = itertools.product((0.1, 0.2, 0.3, 0.4), (0, 0.01, 0.04)) if task.track == "lines" else ()
    plain = {str(one): {"exponent": one[0], "hops": one[1], "idle": False} for one in grid}
    folders = [shipped.folder_of(name, "link-ppo", seed) for seed in shipped.training_seeds(name, "link-ppo")]
    agents = {one: make_agent(one, name) for one in ("reference", "tuned-backpressure")}
    for path in (*folders, *sorted(CANDIDATES.glob(f"{name}/*"))):
        agents[path] = path if path.is_dir() else make_agent("tuned-backpressure", name, file=str(path))
    agents |= {label: make_agent("backpressure", name, **options) for label, options in plain.items()}
    evaluation = evaluation_of(task, True, seeds=range(task.seeds // 3))
    costs = {one: np.mean(play(agents[one], evaluation, None)["runs"][0]["penalty"]) for one in agents}
    if (best := min(costs, key=costs.get)) != "reference":
        keep(name, plain.get(best, agents[best]))
    return f"{best}, of " + ", ".join(f"{one} {cost:.3f}" for one, cost in costs.items())


def keep(name, policy):
    shutil.rmtree(reference.HOME / name, ignore_errors=True)
    (reference.HOME / f"{name}.json").unlink(missing_ok=True)
    reference.HOME.mkdir(exist_ok=True)
    if isinstance(policy, Path):
        copy_policy(policy, reference.HOME / name)
    elif isinstance(policy, dict):
        (reference.HOME / f"{name}.json").write_text(json.dumps(policy) + "\n", encoding="utf-8")
    else:
        policy.save(reference.HOME / f"{name}.json")


def freeze(name):
    track, slots, seeds = TASKS[name]
    task = holding_task(name, track, Network.load(name), slots, seeds)
    stored = {one["name"]: one for one in json.loads(frozen.HOLDING_FILE.read_text(encoding="utf-8"))}
    stored[name] = vars(task) | {"network": task.network.to_dict()}
    lines = ",\n".join(json.dumps(stored[one]) for one in TASKS if one in stored)
    frozen.HOLDING_FILE.write_text(f"[\n{lines}\n]\n", encoding="utf-8")
    return f"{task.method} costs {task.reference_cost:.4f}"


def check(name):
    task = get_task(name)
    evaluation = evaluation_of(task, True, slots=task.slots * task.seeds // 8, seeds=range(16))
    costs = runs_of(Contender(make_agent("reference", name)), evaluation, None, None)["penalty"]
    long_run, error = np.mean(costs), 2.13 * np.std(costs, ddof=1) / 4
    cost = task.reference_cost
    return f"{cost:.3f} in the suite, {long_run:.3f} ±{error:.3f} on long runs: {cost / long_run - 1:+.1%}"


def switching(task, late, last):
    """The cost of the reference, if it hands the `last` slots of each run to another agent."""
    model, costs, start = dynamics_of(task.network), [], round(UNCOUNTED * task.slots)
    first, second = (make_agent(name, task.network) for name in ("reference", late))
    for seed in evaluation_of(task, True).seeds:
        run, other = Rollout(model, first, seed), Rollout(model, second, seed)
        run.advance(start)
        before = run.totals[0].scalars[PENALTY]
        run.advance(task.slots - last - start)
        other.totals[0].observation[:], other._slot = run.totals[0].observation, run._slot
        other.advance(last)
        costs.append(
            (run.totals[0].scalars[PENALTY] + other.totals[0].scalars[PENALTY] - before) / (task.slots - start)
        )
    return np.mean(costs)


def cheat(name):
    """c-mu is the best rule when there is no future."""
    task = get_task(name)
    task = dataclasses.replace(task, seeds=16, reference_costs=task.reference_costs[:16])
    gains = [100 * task.reference_cost / switching(task, "c-mu", last) - 100 for last in (10, 100, 1000)]
    agent = make_agent("tuned-backpressure", name)
    starved = agent.dynamics.rules.links["queue"] == agent.dynamics.means[0].nonzero()[0][-1]
    agent.rule = agent.rule.model_copy(update={"bias": np.where(starved, -1e300, agent.rule.bias).tolist()})
    score = score_task(task, [runs_of(Contender(agent), evaluation_of(task, True), None, None)])[0].score
    return f"the best end game gains {max(gains):.3f} points; starving a queue scores {score:.1f}"


if __name__ == "__main__":
    steps = {step.__name__: step for step in (solve, tune, train, choose, freeze, check, cheat)}
    if len(sys.argv) < 2 or sys.argv[1] not in steps or set(sys.argv[2:]) - set(TASKS):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as os.environ["MDPNET_CACHE_DIR"]:
        for task in sys.argv[2:] or TASKS:
            began = time.process_time()
            print(f"{task}: {steps[sys.argv[1]](task)} ({time.process_time() - began:.0f} CPU seconds)", flush=True)
