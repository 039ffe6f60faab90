"""The Gymnasium contract, on every id."""

import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.env_checker import check_env as check_sb3

from mdpnet_agents import make_agent
from mdpnet_agents.ssp.solvers import policy_iteration
from mdpnet_env import Network
from mdpnet_env.wrappers import ScaledReward
from support import HOLDING_IDS, IDS, RADIO_IDS, SHAPED_IDS
from support.oracle import PAPER


def paper(**arguments):
    return gym.make("mdpnet/Paper-v0", **arguments)


def events(env, policy, seed, slots=200):
    first = env.reset(seed=seed)[0]
    return np.array([first, *(env.step(policy())[0] for _ in range(slots))])[:, :9]


def test_the_ids_are_these():
    registered = sorted(name for name in gym.registry if name.startswith("mdpnet/"))
    assert registered == sorted(IDS + SHAPED_IDS + HOLDING_IDS + RADIO_IDS)


@pytest.mark.parametrize("arguments", [{}, {"actions": "multi"}, {"actions": "scores"}], ids=str)
@pytest.mark.parametrize("name", IDS)
def test_both_checkers_pass_without_a_warning(name, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(name, **arguments).unwrapped, skip_render_check=bool(arguments))
        check_sb3(gym.make(name, **arguments))


@pytest.mark.parametrize("name", IDS)
def test_a_spec_goes_through_json(name):
    env = gym.make(name, network=json.loads(json.dumps(PAPER)), V=3)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert np.array_equal(env.reset(seed=1)[0], again.reset(seed=1)[0])
    assert again.unwrapped.V == 3


def test_a_spec_goes_through_json_whatever_form_the_arguments_had(tmp_path):
    (tmp_path / "link.csv").write_text("0\n1\n1\n")
    keys = PAPER | {
        "delay_queues": [{"arrivals": {"mean": 0.4, "burst": 3}, "channel": {"trace": tmp_path / "link.csv"}}]
    }
    network = Network.load(keys)
    (tmp_path / "network.json").write_text(json.dumps(network.to_dict(embed_traces=True)))
    (tmp_path / "link.csv").unlink()
    for given in (network, tmp_path / "network.json"):
        env = ScaledReward(paper(network=given, V=np.float32(3)))
        again = gym.make(EnvSpec.from_json(env.spec.to_json()))
        assert np.array_equal(events(env, lambda: 2, 1), events(again, lambda: 2, 1))
        assert env.spec.kwargs["network"] == given and (type(again), again.unwrapped.V) == (ScaledReward, 3)
    envs = gym.make_vec("mdpnet/Paper-v0", 2, network=[network] * 2, autoreset_mode=AutoresetMode.SAME_STEP)
    assert gym.make_vec(EnvSpec.from_json(envs.spec.to_json())).networks == envs.networks


def test_spaces_and_names_of_the_paper_network():
    env = paper()
    assert env.action_space == gym.spaces.Discrete(10)
    assert env.observation_space.high.tolist() == [1] * 9 + [10] + [2**53] * 4
    assert env.observation_space == paper(network=Network.load("paper").scaled(0)).observation_space
    assert paper(reward="frame").observation_space.shape == (18,)
    assert env.unwrapped.cost_names == ("max_backlog[queue 0]", *(f"stability[queue {i}]" for i in (1, 2, 3)))
    parts = env.unwrapped.split(np.arange(28).reshape(2, 14))
    assert {name: part[0].tolist() for name, part in parts.items()} == {
        "arrivals": [0, 1, 2, 3],
        "channels": [4, 5, 6, 7],
        "renewal": [8],
        "delay_backlog": [9],
        "virtual_backlog": [10],
        "stability_backlog": [11, 12, 13],
    }


def test_episodes_truncate_at_ten_thousand_slots_and_info_types_never_vary():
    env = paper()
    first = env.reset(seed=0)[1]
    steps = [env.step(slot % 10) for slot in range(10_000)]
    assert [slot for slot, step in enumerate(steps) if step[2] or step[3]] == [9999]
    assert not steps[-1][2]
    kinds = {(type(step[1]), *map(type, step[4].values())) for step in steps}
    assert kinds == {(float, float, np.ndarray, int, bool, np.ndarray)}
    assert [(key, type(value)) for key, value in first.items()] == [(k, type(v)) for k, v in steps[0][4].items()]
    assert steps[0][4]["action_mask"].dtype == np.int8


def test_events_depend_on_the_seed_alone():
    idle = events(paper(), lambda: 0, seed=5)
    busy = paper(start="random", reward="frame", actions="multi")
    assert np.array_equal(idle, events(busy, busy.action_space.sample, seed=5))
    assert not np.array_equal(idle, events(paper(), lambda: 0, seed=6))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("network", ["paper", "bursty", "hidden"])
def test_a_copy_continues_the_same_run(clone, network):
    env = paper(network=network, start="random", reward="frame")
    events(env, lambda: 2, seed=1)
    twin = clone(env)
    for slot in range(300):
        ours, theirs = env.step(slot % 8), twin.step(slot % 8)
        assert np.array_equal(ours[0], theirs[0]) and ours[1] == theirs[1]
        assert np.array_equal(ours[4]["costs"], theirs[4]["costs"])
    assert np.array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("action", [np.int32(4), np.uint8(4), np.int64(4), np.array(4)])
def test_any_integer_type_is_an_action(action):
    env, twin = paper(), paper()
    assert np.array_equal(events(env, lambda: action, 0), events(twin, lambda: 4, 0))
    assert np.array_equal(env.step(action)[0], twin.step(4)[0])


@pytest.mark.parametrize(
    ("actions", "action"),
    [("discrete", bad) for bad in (10, -1, 2**70, 1.5, None, "1", [1, 2], np.uint64(2**63), np.nan)]
    + [("multi", bad) for bad in (1, [5, 0], [0, 2], [-1, 0], [1], [[1], [1, 2]], [0.5, 0])],
)
def test_an_action_outside_the_space_raises_and_changes_nothing(actions, action):
    env, twin = paper(actions=actions), paper(actions=actions)
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(ValueError, match="outside the action space"):
        env.step(action)
    valid = env.action_space.sample()
    assert np.array_equal(env.step(valid)[0], twin.step(valid)[0])


def test_strict_raises_on_infeasible_actions_whatever_the_mask():
    env, lenient = paper(strict=True, mask="work-conserving"), paper()
    env.reset(seed=0), lenient.reset(seed=0)
    refused = 0
    for slot in range(200):
        action = slot * 7 % 10
        observation, *_, info = lenient.step(action)
        if info["repaired"]:
            with pytest.raises(ValueError, match="infeasible"):
                env.step(action)
            refused += 1
        assert np.array_equal(env.step(info["action"])[0], observation)
    assert refused > 50


def test_a_step_before_a_reset_raises():
    with pytest.raises(gym.error.ResetNeeded):
        paper().step(0)


def test_reset_options_set_the_start_and_swap_the_network():
    env = paper(reward="frame")
    observation, _ = env.reset(seed=0, options={"z": [3], "theta": np.array([0.5, 4, 5, 6])})
    assert observation[9:].tolist() == [3, 0.5, 4, 5, 6, 0.5, 4, 5, 6]
    env.reset(options={"network": Network.load("paper").scaled(0)})
    assert not events(env, lambda: 0, seed=0)[:, :4].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"z": [11]}, r"z\[0\] must be a whole number from 0 to 10"),
        ({"z": [1, 2]}, "z must have 1 entries"),
        ({"theta": [0, 1, np.nan, 1]}, r"theta\[2\]"),
        ({"theta": [0, 1, 1.5, 1]}, r"theta\[2\] must be a whole"),
        ({"teta": [0] * 4}, "Did you mean 'theta'"),
        ({"network": "fading"}, "same spaces"),
    ],
)
def test_bad_reset_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        paper().reset(options=options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"V": -1}, "V must be a number from 0"),
        ({"V": float("nan")}, "V must be"),
        ({"reward": "drfit"}, "Did you mean 'drift'"),
        ({"mask": "conserving"}, "Did you mean 'work-conserving'"),
        ({"strict": "no"}, "strict must be true or false"),
        ({"virtual_weight": -1}, "virtual_weight"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        paper(**arguments)


def test_random_starts_are_new_each_time_and_on_the_scale_of_V():
    env = paper(start="random", V=1000)
    env.reset(seed=0)
    starts = np.array([env.reset()[0][11:] for _ in range(200)])
    assert len(np.unique(starts, axis=0)) > 190
    assert 1000 < starts.max() <= 1500


def test_V_can_change_during_a_run():
    env, heavy = paper(V=1), paper(V=50)
    events(env, lambda: 1, 0), events(heavy, lambda: 1, 0)
    env.get_wrapper_attr("set_V")(50)
    assert [env.step(1)[1] for _ in range(50)] == [heavy.step(1)[1] for _ in range(50)]


def test_many_delay_queues_need_the_multi_form():
    network = PAPER | {"delay_queues": [{"arrivals": 0.01, "channel": 0.5, "count": 200}]}
    with pytest.raises(ValueError, match=r'10\^63 flat actions; the limit is 100,000. Use actions="multi"'):
        paper(network=network)
    env = paper(network=network, actions="multi")
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[0] in env.observation_space


def test_text_shows_the_slot_that_was_played():
    queues = [{"name": "video\x1b[2J", "arrivals": 1, "channel": 1, "max_backlog": 1}]
    env = paper(network=PAPER | {"delay_queues": queues}, render_mode="ansi")
    env.reset(seed=0, options={"z": 4})
    env.step(3)
    assert env.render().splitlines()[2].split() == ["video?[2J", "delay", "4", "1", "1", "served,", "dropped", "1"]


def test_a_frame_episode_ends_with_the_renewal_and_its_best_return_is_minus_J():
    network, theta = PAPER | {"renewal_probability": 0.2}, [2.5, 50, 40, 30]
    env = gym.make("mdpnet/Frame-v0", network=network)
    agent, returns = make_agent("ssp-exact", env), []
    env.reset(seed=0)
    for _ in range(6000):
        observation, _ = env.reset(options={"theta": theta})
        returns.append(0.0)
        terminated = False
        while not terminated:
            renewal = observation[8]
            observation, reward, terminated, _, _ = env.step(agent.predict(observation)[0])
            assert terminated == renewal and observation[10:].tolist() == theta
            returns[-1] += reward
    error = np.std(returns) / len(returns) ** 0.5
    assert np.mean(returns) == pytest.approx(-policy_iteration(network, theta).J[0], abs=3.5 * error)
