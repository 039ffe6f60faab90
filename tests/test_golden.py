"""What has been released must stay: each id's trajectories, the built-in agents' runs and the public names.

If a trajectory must change, register a new version of the id and keep the old one. To pin something new, run this
file as a script: it adds what is missing to the fixture and changes nothing that is there.
"""

import hashlib
import importlib
import inspect
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer

from mdpnet_agents import cli, evaluate, registry
from test_env import IDS

FIXTURE = Path(__file__).parent / "fixtures" / "golden.json"
MODULES = ["mdpnet_env", "mdpnet_env.wrappers", "mdpnet_agents"]
MODULES += [f"mdpnet_agents.{name}" for name in ("limit", "rl", "ssp.bounds", "ssp.solvers")]
VARIANTS = {
    "default": {},
    "multi": {"actions": "multi", "mask": "work-conserving", "V": 7},
    "frame": {"reward": "frame", "start": "random"},
}
RUNS = [f"{name} {variant}" for name in IDS for variant in VARIANTS if not ("Frame" in name and variant == "frame")]
AGENTS = [name for name, entry in registry.AGENTS.items() if not entry.trained]


def trajectory(run):
    """A digest of all that 1,000 steps return, with their sum of rewards and last observation to read."""
    name, variant = run.split()
    env = gym.make(name, max_episode_steps=400, **VARIANTS[variant])
    sizes = getattr(env.action_space, "nvec", None)
    observation, _ = env.reset(seed=2024)
    digest, total = hashlib.sha256(), 0.0
    for step in range(1000):
        mixed = int.from_bytes(hashlib.sha256(str(step).encode()).digest()[:4])
        action = mixed % env.action_space.n if sizes is None else (mixed >> 4 * np.arange(len(sizes))) % sizes
        observation, reward, terminated, truncated, info = env.step(action)
        parts = [info[key] for key in ("penalty", "costs", "action", "repaired", "action_mask")]
        digest.update(np.hstack([observation, reward, terminated, truncated, *parts]).astype("<f8").tobytes())
        total += reward
        if terminated or truncated:
            observation, _ = env.reset()
    return {"digest": digest.hexdigest(), "return": total, "last": observation.tolist()}


def agent_run(name):
    row = evaluate(name, "two-flows", slots=20_000, seeds=[7])
    return [row.penalty, row.stability_backlog, *row.delay_backlog]


def public_names():
    names = []
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            names.append(f"{module.__name__}.{name}")
            if callable(found := getattr(module, name)):
                names += [f"{module.__name__}.{name}({argument})" for argument in inspect.signature(found).parameters]
    for name, command in typer.main.get_command(cli.app).commands.items():
        names += [f"mdpnet {name} {flag}" for option in command.params for flag in option.opts]
    return names + [f"{name}:{option}" for name, entry in registry.AGENTS.items() for option in ["V", *entry.options]]


@pytest.fixture(scope="module")
def golden():
    return json.loads(FIXTURE.read_text())


@pytest.mark.parametrize("run", RUNS)
def test_trajectories(golden, run):
    assert trajectory(run) == golden[run]


@pytest.mark.parametrize("name", AGENTS)
def test_agents(golden, name):
    assert agent_run(name) == golden[name]


def test_no_public_name_argument_or_flag_is_lost(golden):
    assert set(golden["public"]) - set(public_names()) == set()


if __name__ == "__main__":
    pinned = json.loads(FIXTURE.read_text()) if FIXTURE.exists() else {}
    pinned = {run: trajectory(run) for run in RUNS} | {name: agent_run(name) for name in AGENTS} | pinned
    pinned["public"] = sorted({*pinned.get("public", []), *public_names()})
    FIXTURE.write_text(
        "{\n" + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in pinned.items()) + "\n}\n"
    )
