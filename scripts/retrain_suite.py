"""Remakes the shipped policies that are trained for the suite, with the defaults and every shipped training seed.

Usage: python scripts/retrain_suite.py [FOLDER] [ALGORITHM ...]

They are trained into FOLDER (runs/retrain by default), where a second run resumes, and copied into the package.
`memoryless` is recurrent-ppo without its GRU, for comparison, and is not shipped. suite_leaderboard.py scores the rest.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from mdpnet_agents import rl, run_suite
from mdpnet_agents.policies import shipped
from mdpnet_agents.policies.saved import copy_policy
from mdpnet_agents.suite import get_task, list_tasks

PLACES = {
    "link-ppo": [task.name for task in (*list_tasks(suite="holding"), *list_tasks()) if task.track != "unseen"]
    + [shipped.ANY],
    "learned-index": [shipped.ANY],
    "ppo-lagrangian": [task.name for task in list_tasks(["classic", "tight", "memory"])],
    "recurrent-ppo": ["hidden"],
    "memoryless": ["hidden"],
}


def train(root, name, place, seed):
    algorithm, settings = ("recurrent-ppo", {"memory": 0}) if name == "memoryless" else (name, {})
    began, task = time.process_time(), None if place == shipped.ANY else place
    settings |= {"any_network": True} if name == "link-ppo" and not task else {}
    steps, out = 10**7 if task and get_task(task).holding else None, root / place / name / f"seed-{seed}"
    folder = rl.train(algorithm, task=task, out=out, steps=steps, seed=seed, settings=settings)
    print(f"{folder}: {time.process_time() - began:.0f} s of CPU", flush=True)
    if name == algorithm:
        copy_policy(folder, shipped.folder_of(place, name, seed))


def main(root="runs/retrain", *names):
    names = names or PLACES
    runs = [
        (Path(root), name, place, seed)
        for name in names
        for place in PLACES[name]
        for seed in shipped.training_seeds(place, name)
    ]
    with ProcessPoolExecutor() as pool:
        list(pool.map(train, *zip(*runs, strict=True)))
    if "memoryless" in names:
        result = run_suite({"memoryless": f"{root}/hidden/memoryless/seed-*"}, tasks=["hidden"])
        print(result, result["memoryless"].tasks["hidden"].policy_scores)


if __name__ == "__main__":
    main(*sys.argv[1:])
