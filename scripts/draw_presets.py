"""Draws the pictures of docs/presets.md, and the README's moving one.

Usage: python scripts/draw_presets.py
"""

from pathlib import Path

import gymnasium as gym
from PIL import Image

from mdpnet_agents import make_agent
from mdpnet_env import environment_id
from mdpnet_env.network import PRESETS

FOLDER = Path(__file__).parents[1] / "docs" / "pictures"
SKIPPED = 300


def frames(name, count):
    env = gym.make(environment_id(name), render_mode="rgb_array")
    agent = make_agent("backpressure" if env.unwrapped.structure.links[0].server is not None else "longest-queue", env)
    observation, _ = env.reset(seed=0)
    for slot in range(SKIPPED + count):
        observation, *_ = env.step(agent.predict(observation)[0])
        if slot >= SKIPPED:
            yield Image.fromarray(env.render()).quantize(32, Image.Quantize.FASTOCTREE)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for preset in PRESETS:
        next(frames(preset, 1)).save(FOLDER / f"{preset}.png", optimize=True)
    first, *others = frames("mesh", 24)
    first.save(FOLDER / "mesh.gif", save_all=True, append_images=others, duration=500, loop=0, optimize=True)
