"""Users' own agents and learners under registered names, here and on workers."""

import json
import sys
import threading
from pathlib import Path

import gymnasium as gym
import pandas as pd
import pytest
from distributed import LocalCluster

from mdpnet_agents import Contender, compare, evaluate, make_agent, register_agent, register_learner, rl, run_suite
from mdpnet_agents.policies.learners import LEARNERS
from mdpnet_agents.registry import builtin
from mdpnet_agents.suite import get_task, make_task
from mdpnet_agents.suite.task_jobs import Planner
from mdpnet_agents.sweeps.grid import read_grid
from mdpnet_agents.sweeps.run import run_sweep
from mdpnet_env.errors import InputError

RUNS = {"slots": 200, "seeds": [1]}
TINY = {"envs": 4, "n_steps": 8, "batch_size": 16, "width": 8}
PLUGIN = """
from mdpnet_agents import register_agent
from plugin_helper import USUAL

def fixed(observation, action=USUAL):
    "Always one action."
    return action

register_agent("fixed", fixed)
"""


def always(action):
    return lambda observation: action


def reward(agent):
    return evaluate(agent, **RUNS).reward


def write_study(**keys):
    (path := Path("study.json")).write_text(json.dumps({"networks": "paper", **RUNS, **keys}))
    return path.absolute()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, own_registrations):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("plugin.py").write_text(PLUGIN)
    Path("plugin_helper.py").write_text("USUAL = 2")
    yield
    for name in ("plugin", "plugin_helper"):
        sys.modules.pop(name, None)


def test_a_name_plays_as_its_agent_with_its_options():
    def factory(env, seed, *, V=2):
        assert env.action_space.n == 10
        return always(V)

    register_agent("made", factory)
    register_agent("multi", Contender(lambda observation, pick=1: [pick, 0], {"actions": "multi"}))
    table = compare(["made", "made:V=4", "multi:pick=2"], **RUNS)
    assert table["made"].reward == reward(always(2)) != table["made:V=4"].reward == reward(always(4))
    assert table["multi:pick=2"].reward == reward(Contender(always([2, 0]), {"actions": "multi"}))
    assert make_agent("made:V=4", "paper")(None) == make_agent("made", gym.make("mdpnet/Paper-v0"), V=4)(None) == 4
    for option in ("seed=1", "model=paper"):
        with pytest.raises(InputError, match="made option"):
            reward(f"made:{option}")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *((lambda name=name: register_agent(name, print), "A name is") for name in ("", "a:b", "a.zip", "a\n", 3)),
        (lambda: register_agent("ppo", print, replace=True), "built in"),
        (lambda: register_learner("index", "ppo"), "built in"),
        (lambda: register_agent("taken", print), "replace=True"),
        (lambda: register_agent("new", "index"), "cannot be registered"),
        (lambda: register_learner("new", "pop"), "Did you mean 'ppo'"),
        (lambda: register_learner("new", "ppo", algorithm=dict), "stable-baselines3 class"),
        (lambda: register_learner("new", "ppo", settings={"gama": 1}), "Did you mean 'gamma'"),
        (lambda: register_learner("taken", "ppo", settings={"gamma": 2}, replace=True), "gamma"),
        (lambda: reward("taken"), "Train one"),
    ],
)
def test_bad_registrations_are_refused_and_change_nothing(call, message):
    register_learner("taken", "dqn")
    with pytest.raises(InputError, match=message):
        call()
    assert "new" not in builtin.AGENTS and LEARNERS["taken"].value_based


def test_the_command_imports_a_module_whose_edits_void_its_results(mdpnet):
    assert "Always one action." in mdpnet("--import plugin list")
    study = write_study(agents=[{"agent": "fixed", "action": [4]}, "fixed", "plugin:fixed"])
    assert [run_sweep(study, Path("out"), workers=1).ran for _ in range(2)] == [3, 0]
    Path("plugin_helper.py").write_text("USUAL = 4  # Changed.")
    assert run_sweep(study, Path("out"), workers=1).ran == 3
    assert pd.read_csv("out/results.csv").reward.tolist() == pytest.approx([reward(always(4))] * 3)
    assert reward("fixed") == reward(always(2))  # This process keeps what it registered.


def test_a_changed_registration_changes_the_keys():
    def keys(action):
        register_agent("mine", Contender(lambda seen: [action] * len(seen), batched=True), replace=True)
        register_learner("variant", "ppo", settings={"width": action}, replace=True)
        (job,) = Planner(True, (), False).plan("mine", get_task("paper"))
        return [job.agent.key, *(run.key for run in read_grid(study).runs())]

    study = write_study(agents="mine", train="variant")
    first = keys(2)
    assert first == keys(2) and len({*first, *keys(4)}) == 6
    register_agent("mine", always(threading.Lock()), replace=True)
    with pytest.raises(InputError, match="cannot be sent to a worker"):
        read_grid(study)


def test_names_reach_local_workers_and_a_cluster(tmp_path):
    import plugin  # noqa: F401

    action = 4
    register_agent("closure", Contender(lambda seen: [action] * len(seen), batched=True))
    study, expected = write_study(agents=["fixed", "closure"]), [reward(always(2)), reward(always(4))]
    options = {"scheduler_port": 0, "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    run_sweep(study, tmp_path / "local", workers=2)
    with LocalCluster(n_workers=1, host="127.0.0.1", local_directory=str(tmp_path / ".dask"), **options) as cluster:
        run_sweep(study, tmp_path / "cluster", scheduler=cluster.scheduler_address)
    for out in ("local", "cluster"):
        assert pd.read_csv(f"{out}/results.csv").reward.tolist() == pytest.approx(expected)


def test_the_suite_gives_a_registered_agent_the_budget():
    def threshold(env, stability_backlog=0):
        return make_agent("longest-queue", env, threshold=int(stability_backlog) // 30)

    register_agent("mine", Contender(threshold, batched=True))
    task = make_task("two-flows", 30, slots=300, seeds=2)
    result = run_suite(["mine", "longest-queue:threshold=1"], tasks=task, workers=1)
    mine, known = (result[name].tasks[task.name].runs for name in ("mine", "longest-queue:threshold=1"))
    assert mine == known and mine


def test_a_learner_trains_with_its_own_class_and_its_folder_opens_without_it():
    from stable_baselines3 import DQN, PPO

    class Constant(PPO):
        def __init__(self, *arguments, favourite=0, **options):
            super().__init__(*arguments, **options)
            self.favourite = favourite

        def train(self):
            assert self.n_steps == TINY["n_steps"]
            self.policy.action_net.bias.data[self.favourite] = 100

    register_learner("constant", "ppo", algorithm=Constant, settings={**TINY, "favourite": 2})
    register_learner("misfit", "ppo", algorithm=DQN)
    with pytest.raises(InputError, match="lacks the MlpPolicy of PPO"):
        rl.train("misfit", out="misfit")
    folder = rl.train("constant", out="runs/direct", steps=32)
    with pytest.raises(InputError, match="its registered is 'constant'"):
        rl.train("ppo", out=folder, steps=32, settings=TINY)
    study = write_study(train=[{"algorithm": "constant", "steps": 32, "settings": {"favourite": 4}}])
    run_sweep(study, Path("out"), workers=1)
    assert pd.read_csv("out/results.csv").reward[0] == pytest.approx(reward(always(4)))
    del LEARNERS["constant"]
    assert reward(folder) == reward(always(2))
