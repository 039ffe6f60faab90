"""Deadlines, loss limits and energy in the environments, the wrappers and the pictures."""

import gymnasium as gym
import numpy as np
import pytest

from mdpnet_env import Network, NetworkEnv, wrappers
from mdpnet_env.errors import InputError
from mdpnet_env.network.spec import fingerprint
from support import IDS
from support.radio_oracle import Radio, radio_network
from support.vectors import MODES, both, play_both

TIMED = {"delay_queues": [{"name": "a", "arrivals": [0.4, 0.3, 0.3], "buffer": 5, "deadline": 3, "max_loss": 0.2}]}


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_every_slot_is_one_that_the_oracle_allows(seed, listed):
    network = radio_network(seed, listed)
    radio, env = Radio(network), NetworkEnv(network, V=3, actions="multi")
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    for _ in range(300):
        action = env.action_space.sample()
        action[len(radio.own) :] *= env.action_space.np_random.random() < 0.2  # So that packets grow old.
        following, reward, _, _, info = env.step(action)
        taken, refused = radio.taken(info["action"]), info["action"][len(radio.own) :]
        possible = [one[1:] for one in radio.outcomes(*radio.read(observation), taken, refused)]
        assert (radio.read(following)[3], pytest.approx([info["penalty"], *info["costs"]])) in possible
        before, after = (
            np.r_[env.split(one)["virtual_backlog"], radio.read(one)[4]] for one in (observation, following)
        )
        assert after == pytest.approx(np.maximum(before + info["costs"], 0)) and following in env.observation_space
        assert reward == pytest.approx((before @ before - after @ after) / 2 - 3 * info["penalty"])
        observation = following


@pytest.mark.parametrize("network", ["deadlines", "battery"])
@pytest.mark.parametrize("reward", ["drift", "frame"])
def test_a_vector_environment_matches_the_single_one(network, reward):
    play_both(*both(IDS[0], 3, MODES[0], network=network, reward=reward, start="random"))


def test_the_unrolled_step_matches_the_plain_one():
    large, small = (gym.make_vec("mdpnet/Deadlines-v0", count) for count in (128, 2))
    large.reset(seed=0), small.reset(seed=0)
    for actions in np.random.default_rng(0).integers(4, size=(200, 128)) * 8:
        assert (large.step(actions)[0][:2] == small.step(actions[:2])[0]).all()


def test_a_start_has_its_packets_as_new_as_they_can_be():
    env = NetworkEnv(TIMED, render_mode="ansi")
    assert env.split(env.reset(seed=0, options={"z": [5]})[0])["ages"].tolist() == [2, 2, 1]
    assert "a by age, newest first: 2 2 1" in env.render()
    with pytest.raises(InputError, match=r"z\[0\].* 2"):
        NetworkEnv({"delay_queues": [TIMED["delay_queues"][0] | {"deadline": 1}]}).reset(options={"z": [3]})


def test_the_picture_marks_the_packets_in_their_last_slot():
    env, marked = NetworkEnv(TIMED, render_mode="rgb_array"), []
    for held in (4, 5):
        env.reset(seed=0, options={"z": [held]})
        marked.append((env.render()[56:470] == (0xD5, 0x5E, 0)).all(axis=-1).sum())
    assert marked[0] == 0 < marked[1]


def test_the_rows_of_a_graph_show_urgency_and_energy():
    env = wrappers.QueueFeatures(NetworkEnv(TIMED))
    rows = [env.reset(seed=0, options={"z": [held]})[0]["queues"][0, 8:10].tolist() for held in (0, 4, 5)]
    assert rows == [[0, 0], [0, 0.5], [0.25, 1]]
    links = wrappers.QueueFeatures(gym.make("mdpnet/Battery-v0")).reset(seed=0, options={"theta": [0, 100, 0]})[0][
        "links"
    ]
    assert links[:, 3:] == pytest.approx(np.array([[0.3, 0.5], [1, 0.5]] * 2))


def test_the_scaled_reward_divides_by_theta_and_not_by_the_ages():
    plain, scaled = NetworkEnv(TIMED), wrappers.ScaledReward(NetworkEnv(TIMED), clip=None)
    for env in (plain, scaled):
        env.reset(seed=0, options={"z": [5], "theta": [50]})
    assert scaled.step(0)[1] == pytest.approx(plain.step(0)[1] / 150)


@pytest.mark.parametrize(("name", "wasteful", "row"), [("Deadlines", 0, 0), ("Battery", [2, 0], 1)])
def test_a_price_rises_while_its_limit_is_exceeded(name, wasteful, row):
    network = Network.load(name.lower())
    network = network.replace(max_power=0.15) if network.max_power else network
    env = wrappers.PricedReward(gym.make(f"mdpnet/{name}-v0", network=network), period=200)
    env.reset(seed=0)
    first = env.prices.limits[row]
    for _ in range(1000):
        env.step(wasteful)
    assert env.prices.limits[row] > 3 * first


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"delay_queues": [{"arrivals": 0.1, "buffer": 1, "deadline": 0}]}, r"delay_queues\[0\].deadline"),
        ({"delay_queues": [{"arrivals": 0.1, "buffer": 1, "max_loss": 5}]}, r"delay_queues\[0\].max_loss"),
        ({"stability_queues": [{"arrivals": 0.1, "deadline": 2}]}, "deadline"),
        ({"delay_queues": [{"arrivals": 0.1, "buffer": 1, "deadline": 1000, "count": 99}]}, "deadlines sum to"),
        (TIMED | {"max_power": 1}, "max_power: nothing spends energy"),
        (TIMED | {"energy_cost": 1}, "energy_cost: nothing spends energy"),
        (
            {
                "stability_queues": [{"name": "a", "arrivals": 0.1, "energy": 1}],
                "servers": [{"links": [{"queue": "a"}]}],
            },
            "energy: with a list of servers",
        ),
        (
            {"time": "continuous", "stability_queues": [{"name": "a", "arrivals": 1}]}
            | {"servers": [{"links": [{"queue": "a", "rate": 2, "energy": 1}]}]},
            "continuous time has none",
        ),
    ],
)
def test_a_bad_key_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        Network.load(keys)


def test_the_keys_survive_a_file_and_count_in_the_fingerprint():
    battery = Network.load("battery")
    changed = battery.to_dict()
    assert Network.load(changed) == battery
    changed["servers"][0]["links"][0]["energy"] = 2
    others = Network.load(changed), battery.replace(max_power=2), battery.replace(energy_cost=1)
    assert len(set(map(fingerprint, (battery, *others)))) == 4
