"""Markov sources: their files, their laws over several slots, and the networks drawn with them."""

import itertools
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from mdpnet_env import Network, NetworkEnv, NetworkVectorEnv, network_as_mdp, random_network
from mdpnet_env.errors import InputError
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.spec import fingerprint
from support.oracle import PAPER, chain, chance_of, hidden_networks, markov_networks

GENERAL = {"transitions": [[0.7, 0.3], [0.4, 0.6]], "states": [0.1, [0.2, 0.3, 0.5]]}
SOURCES = {
    "on/off": {"mean": 0.3, "burst": 4},
    "general": GENERAL,
    "periodic": {"transitions": [[0, 1, 0], [0, 0, 1], [1, 0, 0]], "states": [0, 0.5, [0, 0, 1]]},
    "transient": {"transitions": [[0.5, 0.25, 0.25], [0, 0.8, 0.2], [0, 0.6, 0.4]], "states": [[0, 0, 1], 1, 0]},
}


def with_source(source, count=1, **keys):
    return {
        "renewal_probability": 0.3,
        "stability_queues": [{"arrivals": source, "channel": source, "count": count}],
        **keys,
    }


def arrivals(source, slots, runs, seed=0):
    """(slots, runs): the counts of many copies of one source."""
    env = NetworkEnv(with_source(source, runs), actions="multi")
    seen = [env.reset(seed=seed)[0], *(env.step([1])[0] for _ in range(slots - 1))]
    return env.split(seen)["arrivals"].astype(int)


@pytest.mark.parametrize("first", [0, 40])
@pytest.mark.parametrize("name", SOURCES)
def test_three_slots_have_the_law_of_the_stationary_chain(name, first):
    source, width = SOURCES[name], chain(SOURCES[name])[2].shape[1]
    words = list(itertools.product(range(width), repeat=3))
    expected = 4000 * np.array([chance_of(source, word) for word in words])
    found = np.bincount(
        np.ravel_multi_index(arrivals(source, first + 3, 4000)[first:], [width] * 3), minlength=width**3
    )
    assert not found[expected == 0].any()
    assert chisquare(found[expected > 0], expected[expected > 0]).pvalue > 0.001


def test_bursts_have_their_mean_length_and_copies_are_independent():
    counts = arrivals({"mean": 0.3, "burst": 7}, 2000, 100)
    assert counts.mean() == pytest.approx(0.3, abs=0.01)
    assert counts[:-1].sum() / (np.diff(counts, axis=0) < 0).sum() == pytest.approx(7, rel=0.03)
    assert abs(np.corrcoef(counts[:, ::2].ravel(), counts[:, 1::2].ravel())[0, 1]) < 0.03


def test_a_chain_ignores_actions_and_renewals_and_leaves_the_other_sources_alone():
    def events(network, action):
        env = NetworkEnv(network)
        return env.split([env.reset(seed=3)[0], *(env.step(action)[0] for _ in range(200))])

    network = PAPER | {"delay_queues": [{"arrivals": 0.4, "channel": GENERAL, "max_backlog": 1.5}]}
    own, other, plain = events(network, 0), events(network | {"renewal_probability": 0}, 3), events(PAPER, 0)
    assert np.array_equal(own["channels"], other["channels"]) and not other["renewal"].any()
    assert np.array_equal(own["channels"][:, 1:], plain["channels"][:, 1:])
    assert np.array_equal(own["arrivals"], plain["arrivals"]) and np.array_equal(own["renewal"], plain["renewal"])


@given(markov_networks | hidden_networks)
@settings(max_examples=30)
def test_a_network_survives_json_and_pickle_and_its_marginals_are_stationary(keys):
    network = Network.load(keys)
    assert Network.load(json.loads(json.dumps(network.to_dict()))) == network == pickle.loads(pickle.dumps(network))
    queues = keys["delay_queues"] + keys["stability_queues"]
    sources = [queue[key] for key in ("arrivals", "channel") for queue in queues]
    for law, (first, _, laws) in zip(NetworkDynamics(network).marginals, map(chain, sources), strict=True):
        assert law == pytest.approx(first @ laws)


def test_the_fingerprint_follows_behaviour():
    def of(source, **keys):
        return fingerprint(Network.load(with_source(source, **keys)))

    assert (
        of({"mean": 0.5, "burst": 2}) == of(0.5) == of({"transitions": [[0.9, 0.1], [0.1, 0.9]], "states": [0.5, 0.5]})
    )
    assert of({"mean": 0.5, "burst": 4}) == of({"transitions": [[0.75, 0.25], [0.25, 0.75]], "states": [0, 1]})
    assert (
        len({of(0.5), of(0.5, channel_state="hidden"), *(of({"mean": 0.5, "burst": burst}) for burst in (4, 5))}) == 4
    )


def test_scaling_keeps_the_bursts():
    light = Network.load("bursty").scaled(0.5).to_dict()["delay_queues"][0]
    assert (light["arrivals"], light["channel"]) == ({"mean": 0.2, "burst": 4}, {"mean": 0.5, "burst": 8})
    scaled = Network.load(with_source(GENERAL)).scaled(1.25).to_dict()["stability_queues"][0]["arrivals"]
    assert scaled["transitions"] == GENERAL["transitions"]
    assert chain(scaled)[2] @ [0, 1, 2] == pytest.approx([1.25 * 0.1, 1.25 * 1.3])
    for network, most in (("bursty", 2), (with_source(GENERAL), 1.25)):
        with pytest.raises(InputError, match=f"The most is {most};"):
            Network.load(network).scaled(20)
        Network.load(network).scaled(most)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"mean": 0.9, "burst": 3}, "too short for mean = 0.9.*Make burst 9 at least"),
        ({"mean": 0.2, "burst": 0.5}, "burst must be a number from 1"),
        ({"mean": 1, "burst": 3}, "write 1 in place"),
        ({"mean": 1.5, "burst": 3}, "mean must be a number from 0 to 1"),
        ({"mean": 0.5}, "give both mean and burst"),
        ({"mean": 0.5, "brust": 3}, "Did you mean 'burst'"),
        ({"mean": 0.5, "burst": 3, "states": [0]}, "no other key"),
        (GENERAL | {"transitions": [[0.7, 0.3], [0.4, 0.5]]}, r"transitions\[1\]: the probabilities sum to 0.9"),
        (GENERAL | {"transitions": [[1.5, -0.5], [0.4, 0.6]]}, r"transitions\[0\]\[0\] must be a number from 0 to 1"),
        (GENERAL | {"transitions": [[1, 0], [0, 1]]}, "states 0 and 1 lie in two closed classes"),
        (GENERAL | {"transitions": [[1, 1e-20], [1e-20, 1]]}, "too rare"),
        (GENERAL | {"transitions": [[1]]}, "a row for each of the 2 states"),
        (GENERAL | {"transitions": [[1], [0.5, 0.5]]}, r"transitions\[0\] must have 2 entries"),
        (GENERAL | {"states": [0.1, [0.5, 0.4]]}, r"states\[1\]: the probabilities sum to 0.9"),
        (GENERAL | {"states": [0, 2]}, r"states\[1\]: .*list P\(0\)"),
        ({"transitions": np.full((65, 65), 1 / 65), "states": [0] * 65}, "65 states; the limit is 64"),
    ],
)
def test_a_bad_source_is_refused_with_its_cause(source, message):
    with pytest.raises(InputError, match=rf"stability_queues\[0\].arrivals: .*{message}"):
        Network.load(with_source(source))


NUMBERS = st.sampled_from([0, 1, 0.5, 1e-15, 1 - 1e-12, 2, 1e9, -1, float("nan"), "1", None, True]) | st.floats(0, 1)
ROWS = st.lists(NUMBERS, max_size=2) | st.floats(0, 1).map(lambda share: [share, 1 - share])


@given(
    st.fixed_dictionaries({"mean": NUMBERS, "burst": NUMBERS})
    | st.fixed_dictionaries({"transitions": st.lists(ROWS, max_size=2), "states": st.lists(NUMBERS | ROWS, max_size=2)})
)
@settings(max_examples=400)
def test_any_table_is_a_source_or_is_refused(source):
    try:
        env = NetworkEnv(with_source(source, channel_state="hidden"))
    except InputError:
        return
    env.reset(seed=0)
    assert all(env.step(1)[0] in env.observation_space for _ in range(5))


def test_what_needs_frames_or_independent_slots_refuses_and_its_advice_works():
    endless = PAPER | {"renewal_probability": 0}
    for make in (
        lambda: gym.make("mdpnet/Frame-v0", network=endless),
        lambda: gym.make_vec("mdpnet/Frame-v0", 2, network=[PAPER, endless]),
        lambda: NetworkEnv(reward="frame").reset(options={"network": endless}),
    ):
        with pytest.raises(InputError, match='mdpnet/Paper-v0, with this network and reward="drift"'):
            make()
    assert gym.make("mdpnet/Paper-v0", network=endless, reward="drift").reset(seed=0)[0].shape == (14,)
    for network in (endless, "bursty", "hidden"):
        with pytest.raises(InputError, match=r"i\.i\.d\. events that the scheduler sees"):
            network_as_mdp(network)


def mean_of(source):
    first, _, laws = chain(source)
    return first @ laws @ np.arange(laws.shape[1])


@pytest.mark.parametrize(
    ("delayed", "stable", "servers"), [(8, 4, None), (1, 1, None), (0, 3, 2), (2, 0, 5), (40, 60, 3)]
)
@pytest.mark.parametrize("hidden", [False, True])
def test_random_networks_are_feasible_and_share_their_spaces(delayed, stable, servers, hidden):
    sizes = {"delay_queues": delayed, "stability_queues": stable, "servers": servers, "hidden": hidden}
    networks = [random_network(seed, memory=seed % 2 == 0, **sizes) for seed in range(10)]
    for seed, network in enumerate(networks):
        queues = network.to_dict().get("stability_queues", [])
        airtimes = [mean_of(queue["arrivals"]) / mean_of(queue["channel"]) for queue in queues]
        assert sum(airtimes) <= 0.75 * network.servers and max(airtimes, default=0) < 1
        dynamics = NetworkDynamics(network)
        assert (dynamics.has_memory, dynamics.hidden) == (seed % 2 == 0, hidden)
        assert (len(network.delay_queues), len(network.stability_queues)) == (delayed, stable)
    assert len(set(NetworkVectorEnv(10, networks, actions="multi").networks)) == 10
    assert random_network(0, **sizes) == networks[0]


def test_random_networks_are_congested_and_unequal():
    for seed in range(20):
        keys = random_network(seed).to_dict()
        queues = keys["delay_queues"] + keys["stability_queues"]
        rates = [mean_of(queue["arrivals"]) for queue in queues]
        assert sum(rates) > 0.9 * keys["servers"] and max(rates) > 1.3 * min(rates)
