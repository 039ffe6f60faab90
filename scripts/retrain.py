"""Remake the shipped drift-plus-penalty policies, and print the results that docs/training.md reports.

    python scripts/retrain.py [FOLDER]

Each policy is trained with the defaults for three seeds, into FOLDER (runs/retrain by default), and seed 0 is
copied into the package. Running it again resumes.
"""

import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

from mdpnet_agents import compare, frame_regret, rl
from mdpnet_agents.policies.learners import LEARNERS
from mdpnet_agents.policies.saved import copy_policy
from mdpnet_agents.policies.shipped import HOME
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_env.network import CLASSIC_PRESETS

SEEDS = (0, 1, 2)
DRIFT = [name for name, learner in LEARNERS.items() if not learner.priced]
POLICIES = [(preset, name) for preset in CLASSIC_PRESETS for name in (DRIFT if preset == "paper" else ["maskable-ppo"])]
THETA_SEEDS = range(10**9, 10**9 + 200)  # Reserved, so no training episode drew its Θ from them.


def train(preset: str, algorithm: str, root: Path) -> list[Path]:
    folders = []
    for seed in SEEDS:
        wall, cpu = time.perf_counter(), time.process_time()
        folders.append(rl.train(algorithm, preset, out=root / f"{preset}-{algorithm}-{seed}", seed=seed))
        print(f"{folders[-1].name}: {time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} s of CPU")
    return folders


def print_regrets(folders: list[Path]) -> None:
    env = gym.make("mdpnet/Frame-v0")
    queues = problem_of("paper").dynamics.layout.queues
    thetas = [env.reset(seed=seed)[0][queues] for seed in THETA_SEEDS]
    for policy in ["random", *folders]:
        regrets = [frame_regret(policy, theta) for theta in thetas]
        mean, worst = np.mean([one.regret for one in regrets]), max(one.delta for one in regrets)
        print(f"{policy}: mean regret {mean:.1f}, greatest δ {worst:.2f}")


def main(root: Path) -> None:
    trained = {policy: train(*policy, root) for policy in POLICIES}
    for policy, folders in trained.items():
        copy_policy(folders[0], HOME.joinpath(*policy))
    for preset in CLASSIC_PRESETS:
        rows = {folder.name: folder for (own, _), folders in trained.items() if own == preset for folder in folders}
        print(f"\n{preset}: {compare({'ssp': 'ssp', **rows}, preset)}")
    print_regrets(trained["paper", "neural-ssp"])


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/retrain"))
