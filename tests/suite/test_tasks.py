"""The suite's frozen tasks, and their training environments."""

import dataclasses
import hashlib
import runpy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from mdpnet_agents import lower_bound
from mdpnet_agents.suite import get_task, list_tasks
from mdpnet_agents.tasks import frozen
from mdpnet_env import NetworkEnv
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import BoundedFeatures, ChannelBelief, ScalarCost, VectorChannelBelief, VectorScalarCost
from support import ROOT

SCRIPT = runpy.run_path(str(ROOT / "scripts" / "suite_bounds.py"))


def test_version_1_never_changes():
    digest = hashlib.sha256(frozen.FILE.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    assert digest == "4d3f8af779fe7501f049a665000dc1095ee528c44fc7097f913224dad8bc16dc"


def test_the_frozen_networks_are_the_presets_and_the_reserved_draws():
    assert {task.name: (task.track, task.network, task.budget) for task in list_tasks()} == SCRIPT["definitions"]()
    for task in list_tasks():
        network = task.network
        assert network.delay_queues and network.renewal_probability and not network.conflicts and task.bound > 0.02
    assert [task.network.channel_state for task in list_tasks("unseen")].count("hidden") == 4


def test_the_frozen_bounds_agree_with_figures_computed_apart():
    """Each lies between the bound without a budget, or the least that is asked of it, and a policy's known drops."""
    ranges = {
        "paper": (0.06679261, 0.0707),
        "paper-tight": (0.0995, 0.1006),
        "bursty": (0.13951597, 0.1588),
        "hidden": (0.0747, 0.0822),
        "cell": (0.3195, 0.355),
        "city": (1.923, 2.06),
    }
    assert all(low <= get_task(name).bound <= high for name, (low, high) in ranges.items())
    assert get_task("paper-tight").leftover_prices == pytest.approx([0.002904] + [0.990222] * 3, abs=1e-6)


@pytest.mark.parametrize("name", ["cell", "unseen-7"])
def test_the_quick_bounds_are_proved_again(name):
    task = get_task(name)
    again = lower_bound(task.network, task.budget)
    assert again.value == pytest.approx(task.bound, rel=1e-4) and again.method == task.method


def test_a_part_is_chosen_by_tracks_and_tasks():
    assert [task.name for task in list_tasks("tight, scale", ["hidden", "cell"])] == [
        "paper-tight", "fading-tight", "hidden", "cell", "city"
    ]  # fmt: skip
    assert len(list_tasks()) == 19
    for arguments, message in (
        (["tigth"], "Did you mean 'tight'"),
        ([None, "papr"], "Did you mean 'paper'"),
        ([[]], "empty"),
    ):
        with pytest.raises(InputError, match=message):
            list_tasks(*arguments)


def test_the_budget_is_one_more_cost():
    task = get_task("paper-tight")
    env, plain = BoundedFeatures(ScalarCost(task.make_env(), {"budget": 2})), NetworkEnv("paper")
    assert env.get_wrapper_attr("cost_names") == (*plain.cost_names, "budget")
    assert env.reset(seed=1)[1]["costs"].tolist() == [0] * 5
    observation = plain.reset(seed=1)[0]
    for slot in range(50):
        excess = plain.split(observation)["stability_backlog"].sum() - 6
        info, (observation, *_, expected) = env.step(slot % 4)[4], plain.step(slot % 4)
        assert (info["costs"].tolist(), info["cost"]) == ([*expected["costs"], excess], 2 * excess)
    assert excess > 0


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("name", ["hidden", "unseen-1"])
def test_the_vector_form_equals_the_single_one(name, mode):
    task, arguments = get_task(name), {"max_episode_steps": 7, "start": "random", "actions": "discrete"}
    ours = VectorScalarCost(VectorChannelBelief(task.make_vec(3, autoreset_mode=mode, **arguments)))
    theirs = SyncVectorEnv([lambda: ScalarCost(ChannelBelief(task.make_env(**arguments)))] * 3, autoreset_mode=mode)
    np.testing.assert_equal(ours.reset(seed=10**9 - 1), theirs.reset(seed=10**9 - 1))
    for slot in range(30):
        if slot == 3:
            np.testing.assert_equal(*(envs.reset(options={"reset_mask": np.arange(3) == 1}) for envs in (ours, theirs)))
        results = [envs.step(np.array([2, 4, 6])) for envs in (ours, theirs)]
        for *_, infos in results:
            infos["final_obs"] = list(infos.get("final_obs", []))
        np.testing.assert_equal(*results)
        assert ours.unwrapped.networks == theirs.get_attr("network")


def test_training_environments_name_the_parts_of_an_observation():
    task, plain = get_task("paper"), NetworkEnv("paper")
    for env in (task.make_env(start="random"), task.make_vec(4, start="random")):
        observation, _ = env.reset(seed=0)
        np.testing.assert_equal(env.split(observation), plain.split(observation))


def test_an_episode_is_as_long_as_a_scored_run():
    task = dataclasses.replace(get_task("paper"), slots=3)
    env, envs = task.make_env(), task.make_vec(1)
    env.reset(seed=0), envs.reset(seed=0)
    assert [(env.step(0)[3], envs.step([0])[3][0]) for _ in range(3)] == [(False, False)] * 2 + [(True, True)]


def test_training_never_meets_the_scored_events():
    def events(env, seed):
        env.reset(seed=seed)
        return np.array([env.step(0)[0] for _ in range(30)])

    task = get_task("paper")
    assert np.array_equal(events(task.make_env(), 5), events(NetworkEnv("paper"), 5))
    assert not np.array_equal(events(task.make_env(), 10**9), events(NetworkEnv("paper"), 10**9))


def test_training_never_meets_an_unseen_network():
    task = get_task("unseen-1")
    env, envs, networks = task.make_env(), task.make_vec(4), []
    for seed in (0, None, None, 0):
        env.reset(seed=seed)
        networks.append(env.unwrapped.network)
    envs.reset(seed=1)
    assert networks[0] == networks[3] and len({task.network, *networks, *envs.unwrapped.networks}) == 1 + 3 + 4
    scored = gym.make("mdpnet/Cell-v0", network=task.network)
    assert env.observation_space == envs.single_observation_space == scored.observation_space
