"""On Windows, NumPy 1 makes int32 arrays where others make int64. None of those may reach a kernel or a view."""

import importlib
import pkgutil
import sys
import types

import gymnasium as gym
import numpy as np
import pytest

import mdpnet_agents
import mdpnet_env
from mdpnet_agents import evaluate, frame_regret, lower_bound, make_agent, optimum, record
from mdpnet_agents.registry.builtin import AGENTS
from mdpnet_env.compile.jit import Kernel
from mdpnet_env.errors import InputError
from mdpnet_env.mdp.from_network import network_as_mdp
from mdpnet_env.wrappers import ChannelBelief

MAKERS = (  # Each returns the default integer, unless it is given a dtype or an int64 array.
    "append arange array asarray ascontiguousarray column_stack concatenate cumprod cumsum empty fromiter full "
    "indices ones pad repeat stack tile where zeros"
)


def holds_int64(value):
    if isinstance(value, list | tuple):
        return any(map(holds_int64, value))
    return value is np.int64 or getattr(value, "dtype", None) == np.int64


def narrowing(name):
    def make(*args, **kwargs):
        made = getattr(np, name)(*args, **kwargs)
        inputs = [
            kwargs.get("dtype"),
            *(args[1:] if name == "full" else args[:1] if name in ("repeat", "tile") else args),
        ]
        is_default = isinstance(made, np.ndarray) and made.dtype == np.int64 and not holds_int64(inputs)
        return made.astype(np.int32) if is_default and (np.abs(made) < 2**31).all() else made

    return make


def imitate_windows(monkeypatch):
    windows = types.ModuleType("numpy")
    vars(windows).update(vars(np), **{name: narrowing(name) for name in MAKERS.split()})
    for package in (mdpnet_env, mdpnet_agents):
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            if module.name.rpartition(".")[2] not in ("rl", "cli", "reports", "sweeps", "jobs", "__main__"):
                importlib.import_module(module.name)
    for name, module in list(sys.modules.items()):
        if name.startswith("mdpnet_") and vars(module).get("np") is np:
            monkeypatch.setattr(module, "np", windows)


QUEUES = {
    "delay_queues": [{"arrivals": 0.4, "channel": 0.5, "max_backlog": 1.0}],
    "stability_queues": [{"arrivals": 0.1, "channel": [0.4, 0.4, 0.2], "count": 2}],
}
IID = {"renewal_probability": 0.1, "buffer": 2, **QUEUES}
RECORDED = {**IID, "stability_queues": [{"arrivals": 0.1, "channel": {"counts": [0, 2, 1]}}]}
BURSTY = {**IID, "stability_queues": [{"arrivals": 0.1, "channel": {"mean": 0.6, "burst": 4}}]}
HIDDEN = {**BURSTY, "channel_state": "hidden"}


def environments():
    seen, general = [], network_as_mdp(IID)
    for network in (IID, RECORDED, HIDDEN, general):
        for actions in ("discrete", "multi"):
            single = gym.make("mdpnet/Paper-v0", network=network, actions=actions, start="random")
            vector = gym.make_vec("mdpnet/Paper-v0", 3, network=network, actions=actions)
            for env in (ChannelBelief(single) if network is HIDDEN else single, vector):
                env.reset(seed=0)
                env.action_space.seed(0)
                for _ in range(3):
                    seen.append(env.step(np.asarray(env.action_space.sample(), dtype=np.int32))[0].tolist())
    return seen


def agents():
    seen = []
    for name in (name for name, entry in AGENTS.items() if not entry.trained and name != "reference"):
        name += ":effort=0.0001" if "tuned" in name else ""
        for network in (IID, HIDDEN):
            try:
                env = gym.make("mdpnet/Paper-v0", network=network)
                agent = make_agent(name, env)
            except InputError:
                continue
            seen.append(int(agent.predict(env.reset(seed=0)[0])[0]))
        seen.append(evaluate(name, IID, slots=200, seeds=1).penalty)
    return seen


def analyses():
    return [
        optimum(IID).value,
        lower_bound(BURSTY, 2).value,
        lower_bound(HIDDEN).value,
        frame_regret("priority", [1, 2, 3], IID).regret,
        record("priority", IID, slots=20).observations.tolist(),
    ]


@pytest.mark.parametrize("work", [environments, agents, analyses])
def test_kernels_get_the_same_types_and_results_are_the_same(work, monkeypatch):
    entry, usual, strays, is_windows = Kernel.entry, set(), set(), False

    def checked(kernel, *examples):
        name = f"{kernel._function.__module__}.{kernel._function.__name__}"
        for at, example in enumerate(examples):
            for path, array in arrays_in(example, f"{name}: argument {at}"):
                if not is_windows:
                    usual.add((path, array.dtype))
                elif (path, array.dtype) not in usual:
                    strays.add(f"{path} is {array.dtype}")
        return entry(kernel, *examples)

    monkeypatch.setattr(Kernel, "entry", checked)
    monkeypatch.setattr("mdpnet_agents.utils.cache.cached", lambda key, compute: compute())
    expected = work()
    imitate_windows(monkeypatch)
    is_windows = True
    found = work()
    assert usual and sorted(strays) == [], "Give these arrays dtype=np.int64."
    assert found == expected


def arrays_in(value, path):
    if isinstance(value, np.ndarray | np.generic):
        yield path, value
    elif isinstance(value, tuple):
        for name, item in zip(getattr(value, "_fields", range(len(value))), value, strict=True):
            yield from arrays_in(item, f"{path}.{name}")


def test_the_imitation_narrows_only_default_integers(monkeypatch):
    imitate_windows(monkeypatch)
    windows = sys.modules["mdpnet_env.envs.config"].np
    narrow = [windows.array([3]), windows.arange(3), windows.zeros(2, int), windows.cumsum([True]), windows.full(2, 1)]
    wide = [windows.array([3], dtype=np.int64), windows.cumsum(np.arange(3)), windows.array([2**40])]
    assert [array.itemsize for array in narrow + wide] == [4] * 5 + [8] * 3
