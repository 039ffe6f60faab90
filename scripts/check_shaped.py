"""Trains stable-baselines3's PPO, with no setting changed, on a preset's Shaped id, and scores it with no options.

Usage: python scripts/check_shaped.py [--network paper] [--steps 300000] [--V 100] [--seeds 0 1 2] [--out FOLDER]
"""

import argparse
import time
from pathlib import Path

import gymnasium as gym
import torch
from stable_baselines3 import PPO

from mdpnet_agents import compare, evaluate
from mdpnet_env import environment_id
from mdpnet_env.network.spec import HOLDING_PRESETS, PRESETS


def score(model, network):
    if network in HOLDING_PRESETS:
        table = compare({"ppo": model, "backpressure": "backpressure"}, network, slots=100_000, seeds=16)
        row, (low, high) = table["ppo"], table["ppo"].ci95["difference"]
        against = f"backpressure {table['backpressure'].penalty:.3f}, difference {low:.3f} to {high:.3f}"
        return f"cost {row.penalty:.3f}, {against}, {row.marked_verdict}"
    row = evaluate(model, network, slots=200_000, seeds=16)
    backlogs = f"ΣQ {row.stability_backlog:.0f}, backlog {row.delay_backlog[0]:.2f}"
    return f"adjusted drops {row.adjusted_penalty:.4f}, {backlogs}, {row.marked_verdict}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", choices=PRESETS, default="paper")
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--V", type=float, default=100)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="the training seeds")
    parser.add_argument("--out", type=Path, help="a folder to keep the models in, as for mdpnet suite")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for seed in arguments.seeds:
        began = time.process_time()
        env = gym.make(environment_id(f"{arguments.network}-shaped"), V=arguments.V)
        model = PPO("MlpPolicy", env, seed=seed).learn(arguments.steps)
        seconds = time.process_time() - began
        if arguments.out:
            arguments.out.mkdir(parents=True, exist_ok=True)
            model.save(arguments.out / f"ppo-{seed}.zip")
        print(f"seed {seed}: {score(model, arguments.network)}; trained in {seconds:.0f} CPU seconds", flush=True)


if __name__ == "__main__":
    main()
