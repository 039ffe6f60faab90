"""`branch`: the same present, another future, and nothing that the agent was not shown."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import chisquare

from mdpnet_env import NetworkEnv, branch
from mdpnet_env.errors import InputError
from mdpnet_env.wrappers import ChannelBelief, VectorChannelBelief
from support.oracle import markov_network, next_law

FOGGY = {"transitions": [[0.9, 0.1], [0.2, 0.8]], "states": [[0.7, 0.3, 0], [0.1, 0.4, 0.5]]}
MAKERS = {
    "single": lambda: gym.make("mdpnet/Bursty-v0"),
    "wrapped": lambda: ChannelBelief(gym.make("mdpnet/Hidden-v0")),
    "vector": lambda: VectorChannelBelief(gym.make_vec("mdpnet/Hidden-v0", 3)),
    "sync": lambda: gym.make_vec("mdpnet/Paper-v0", 2, vectorization_mode="sync"),
}


def future(env, slots=40):
    action = np.full(env.action_space.shape, 4)
    return np.array([env.step(action)[0] for _ in range(slots)])


@pytest.mark.parametrize("kind", MAKERS)
def test_a_branch_has_a_future_of_its_own_and_leaves_the_original_alone(kind):
    env = MAKERS[kind]()
    env.reset(seed=7)
    future(env)
    expected = future(copy.deepcopy(env))
    futures = [future(branch(env, seed)) for seed in (7, 7, 8, None, None)]
    assert np.array_equal(futures[0], futures[1])
    assert len({one.tobytes() for one in [expected, *futures[1:]]}) == 5
    assert np.array_equal(future(env), expected)
    twin, replay = branch(env, 7), copy.deepcopy(env)
    twin.reset(), replay.reset()
    assert not np.array_equal(future(twin), future(replay))


def test_a_branch_plays_the_present_slot_as_the_original_does():
    env = gym.make("mdpnet/Bursty-v0", start="random")
    env.reset(seed=0)
    for slot in range(50):
        (ours, reward, *_), (theirs, same, *_) = branch(env, slot).step(slot % 10), env.step(slot % 10)
        assert reward == same and np.array_equal(ours[9:], theirs[9:])


@pytest.mark.parametrize("state", ["seen", "hidden"])
@pytest.mark.parametrize("source", [FOGGY, {"mean": 0.4, "burst": 6}, [0.2, 0.5, 0.3]], ids=["foggy", "on/off", "iid"])
def test_a_branch_draws_what_was_not_shown_from_its_law_given_what_was(source, state):
    """Each of many queues has one true state, so a branch that kept it would give the wrong law."""
    queues = [{"arrivals": 0, "channel": source, "count": 8}]
    network = {"renewal_probability": 0, "servers": 8, "channel_state": state, "stability_queues": queues}
    env, everyone, idle = NetworkEnv(network, actions="multi"), np.arange(1, 9), np.zeros(8, dtype=int)
    seen = [env.reset(seed=1)[0], *(env.step(action)[0] for action in (everyone, everyone, idle))]
    shown = env.split(seen[state == "hidden" :])["channels"].astype(int)
    drawn = env.split([branch(env, seed).step(everyone)[0] for seed in range(150)])["channels"].astype(int)
    found, expected = [], []
    for queue in range(8):
        law = next_law(source, [None if count < 0 else count for count in shown[:, queue]])
        found += np.bincount(drawn[:, queue], minlength=len(law)).tolist()
        expected += (150 * law).tolist()
    assert chisquare(found, expected, ddof=7).pvalue > 0.001


def test_only_our_environments_in_this_process_can_branch():
    with pytest.raises(InputError, match="not an mdpnet environment"):
        branch(gym.make("CartPole-v1"))
    with pytest.raises(InputError, match="seed must be"):
        branch(NetworkEnv(), -1)
    assert branch(NetworkEnv(), 0).reset(seed=3)[0].tolist() == NetworkEnv().reset(seed=3)[0].tolist()


@pytest.mark.parametrize("network", ["hidden", *(markov_network(seed, hidden=True) for seed in range(6))])
def test_the_last_sighting_tells_as_much_as_a_filter_of_every_slot(network):
    envs = VectorChannelBelief(gym.make_vec("mdpnet/Paper-v0", 2, network=network, max_episode_steps=25))
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for slot in range(60):
        observations = envs.step(envs.action_space.sample())[0]
        if slot == 9:
            observations = envs.reset(options={"reset_mask": np.array([True, False])})[0]
        for run, parts in enumerate(map(envs.split, observations)):
            filtered = np.column_stack([parts["last_channel"], parts["channel_age"], parts["expected_channel"]])
            np.testing.assert_allclose(envs.unwrapped._concealed.channels(run), filtered, atol=1e-12)
