"""What has been released must stay: each id's trajectories, the built-in agents' runs and the public names.

If a trajectory must change, register a new version of the id and keep the old one. To pin something new, run
`python -m project.test_golden` in tests/: it adds what is missing to the fixture and changes nothing that is there.
"""

import dataclasses
import hashlib
import importlib
import inspect
import json
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import typer

from mdpnet_agents import cli, compare, frame_regret, lower_bound, optimum, record, run_suite
from mdpnet_agents.controllers import dynamic_programming, joint_plan
from mdpnet_agents.evaluation.metrics import Reference
from mdpnet_agents.evaluation.protocol import Evaluation, named_rows
from mdpnet_agents.limit import drop_limit
from mdpnet_agents.registry import builtin
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.ssp import bounds, solvers
from mdpnet_env import Network
from support import FIXTURES, HOLDING_IDS, IDS, RADIO_IDS, SHAPED_IDS

FIXTURE = FIXTURES / "golden.json"
MODULES = ["mdpnet_env", "mdpnet_env.wrappers", "mdpnet_agents"]
MODULES += [f"mdpnet_agents.{name}" for name in ("limit", "rl", "ssp.bounds", "ssp.solvers", "suite")]
VARIANTS = {
    "default": {},
    "multi": {"actions": "multi", "mask": "work-conserving", "V": 7},
    "frame": {"reward": "frame", "start": "random"},
    "scores": {"actions": "scores"},
}
RUNS = [f"{name} {variant}" for name in IDS for variant in VARIANTS if not ("Frame" in name and variant == "frame")]
RUNS += [f"{name} {variant}" for name in SHAPED_IDS for variant in ("default", "multi")]
RUNS += [f"{SHAPED_IDS[0]} {variant}" for variant in ("frame", "scores")]
RUNS += [f"{name} default" for name in HOLDING_IDS + RADIO_IDS]
RUNS += [f"mdpnet/{name}-v0 {variant}" for name in ("Downlink", "NModel", "Mesh") for variant in ("multi", "scores")]
QUEUE = {"arrivals": 0.2, "channel": 0.5}
SEARCHED = ["tuned-backpressure", "reference"]  # They are pinned on what is shipped.
AGENTS = [name for name, entry in builtin.AGENTS.items() if not entry.trained and name not in SEARCHED]
FRAMED = ["ssp", "ssp-exact", "ssp-empirical", "anchored"]
SOLVED = "dynamic-programming"  # Its plan varies by processor, so it is pinned exactly only on stored ones.
AGENT_RUNS = [name for name in AGENTS if name != SOLVED]
AGENT_RUNS += [
    f"{name} {network}"
    for network in ("bursty", "hidden", "cell")
    for name in AGENT_RUNS
    if network == "bursty" or name not in FRAMED
]
AGENT_RUNS += [f"{name} mesh" for name in ("backpressure", "max-weight", "c-mu", "priority", "random")]
AGENT_RUNS += ["tuned-backpressure mesh", "reference uneven", "reference criss-cross"]
PLANS = {"two-flows": 3, "bursty": 1000, "hidden": 1000}  # By network, the budget. Only the first holds the backlogs.


def trajectory(run):
    """A digest of all that 1,000 steps return, with their sum of rewards and last observation to read."""
    name, variant = run.split()
    env = gym.make(name, max_episode_steps=400, **VARIANTS[variant])
    sizes = getattr(env.action_space, "nvec", None)
    observation, _ = env.reset(seed=2024)
    digest, total = hashlib.sha256(), 0.0
    for step in range(1000):
        mixed = int.from_bytes(hashlib.sha256(str(step).encode()).digest()[:4])
        if variant == "scores":
            action = mixed * np.arange(1, 1 + env.action_space.shape[0]) % 101 / 50 - 1
        elif sizes is None:
            action = mixed % env.action_space.n
        else:
            action = (mixed >> 4 * np.arange(len(sizes)) % 29) % sizes
        observation, reward, terminated, truncated, info = env.step(action)
        parts = [info[key] for key in ("penalty", "costs", "action", "repaired", "action_mask")]
        digest.update(np.hstack([observation, reward, terminated, truncated, *parts]).astype("<f8").tobytes())
        total += reward
        if terminated or truncated:
            observation, _ = env.reset()
    return {"digest": digest.hexdigest(), "return": total, "last": observation.tolist()}


def agent_run(run):
    name, network = (*run.split(), "two-flows")[:2]
    problem = problem_of(network)
    unsolved = Reference(None, np.zeros(len(problem.dynamics.cost_names)), None)
    evaluation = Evaluation.checked(problem, 100, 20_000, [7], reference=unsolved)
    row = evaluation.score(named_rows([name], evaluation))[0]
    return [row.penalty, row.stability_backlog, *row.delay_backlog]


def stored_plan_run(network):
    with np.load(FIXTURES / "plans" / f"{network}.npz") as arrays:
        plan = joint_plan.Plan(**{**arrays, "values": arrays["values"].astype(np.float64)})
    with mock.patch.object(dynamic_programming, "make_plan", lambda *_: plan):
        return agent_run(f"{SOLVED}:stability_backlog={PLANS[network]} {network}")


def public_names():
    names = []
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            names.append(f"{module.__name__}.{name}")
            if callable(found := getattr(module, name)):
                names += [f"{module.__name__}.{name}({argument})" for argument in inspect.signature(found).parameters]
    for name, command in typer.main.get_command(cli.app).commands.items():
        names += [f"mdpnet {name} {flag}" for option in command.params for flag in option.opts]
    return names + [f"{name}:{option}" for name, entry in builtin.AGENTS.items() for option in ["V", *entry.options]]


def defaults():
    """The default of every public argument, flag and agent option, and the place of each positional argument."""
    found = []
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            for place, one in enumerate(inspect.signature(getattr(module, name)).parameters.values()):
                label = f"{module.__name__}.{name}({one.name})"
                found += [f"{label} at {place}"] * (one.kind is one.POSITIONAL_OR_KEYWORD)
                found += [f"{label} = {spelled(one.default)}"] * (one.default is not one.empty)
    for name, command in typer.main.get_command(cli.app).commands.items():
        found += [f"mdpnet {name} {option.opts[0]} = {spelled(option.default)}" for option in command.params]
    for name, entry in builtin.AGENTS.items():
        found += [f"{name}:{option} = {spelled(default)}" for option, default in entry.options.items()]
    return found


def spelled(default):
    return f"{default:g}" if type(default) in (int, float) else str(default)


def result_fields():
    """The attributes of what the public functions return, and the keys of their dicts."""
    table, run = compare(["priority"], slots=10, seeds=2), record("priority", slots=10)
    row, theta, suite = table.rows[0], [1] * 4, run_suite(FIXTURES / "suite-1", tasks="cell")
    results = {
        "compare": table,
        "evaluate": row,
        "optimum": optimum(),
        "lower_bound": lower_bound(),
        "run_suite": suite,
        "run_suite.agents": suite.agents[0],
        "run_suite.agents.tasks": suite.agents[0].tasks["cell"],
        "record": run,
        "record.delays": run.delays["queue 0"],
        "frame_regret": frame_regret("random", [1], {"renewal_probability": 0.5, "stability_queues": [QUEUE]}),
        "drop_limit": drop_limit("crowded", 5),
        "bounds": bounds.bounds(),
        "solvers": solvers.policy_iteration("paper", theta),
    }
    keys = {f"evaluate.{name}": getattr(row, name) for name in ("ci95", "per_seed", "per_policy", "curves")}
    keys |= {"compare.to_dict": table.to_dict(), "evaluate.to_dict": row.to_dict()}
    keys |= {name: [one.name for one in dataclasses.fields(result)] for name, result in results.items()}
    return [f"{name}.{key}" for name, own in keys.items() for key in own if not key.startswith("_")]


LISTS = {"public": public_names, "defaults": defaults, "fields": result_fields}


@pytest.fixture(scope="module")
def golden():
    return json.loads(FIXTURE.read_text())


@pytest.mark.parametrize("run", RUNS)
def test_trajectories(golden, run):
    assert trajectory(run) == golden[run]


@pytest.mark.parametrize("run", AGENT_RUNS)
def test_agents(golden, run):
    assert agent_run(run) == golden[run]


@pytest.mark.parametrize("network", PLANS)
def test_dynamic_programming_on_a_stored_plan(golden, network):
    assert stored_plan_run(network) == golden[f"stored plan {network}"]


def test_dynamic_programming_on_its_own_plan(golden):
    assert agent_run(SOLVED) == pytest.approx(golden[SOLVED], rel=0.05)


@pytest.mark.parametrize("kind", LISTS)
def test_no_public_name_default_or_field_is_lost(golden, kind):
    assert set(golden[kind]) - set(LISTS[kind]()) == set()


if __name__ == "__main__":
    pinned = json.loads(FIXTURE.read_text()) if FIXTURE.exists() else {}
    for network, budget in PLANS.items():
        if not (path := FIXTURES / "plans" / f"{network}.npz").exists():
            plan = joint_plan.make_plan(Network.load(network), budget)
            np.savez_compressed(path, **plan._replace(values=plan.values.astype(np.float32))._asdict())
        pinned.setdefault(f"stored plan {network}", stored_plan_run(network))
    pinned |= {run: trajectory(run) for run in RUNS if run not in pinned}
    pinned |= {run: agent_run(run) for run in [*AGENT_RUNS, SOLVED] if run not in pinned}
    pinned |= {kind: sorted({*pinned.get(kind, []), *listed()}) for kind, listed in LISTS.items()}
    FIXTURE.write_text(
        "{\n" + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in pinned.items()) + "\n}\n"
    )
