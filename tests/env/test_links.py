"""Holding costs, failures, links and continuous time in the environment, against the independent models."""

import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from mdpnet_env import Network, NetworkEnv, branch, wrappers
from mdpnet_env.errors import InputError
from mdpnet_env.rendering import image
from support import HOLDING_IDS, IDS
from support.link_oracle import Linked, hidden_linked_networks, linked_network, linked_networks
from support.oracle import Plain, next_law, random_network, with_failures
from support.vectors import MODES, both, play_both


def walk(network, slots=60, **arguments):
    env = NetworkEnv(network, **{"actions": "multi", **arguments})
    observation, info = env.reset(seed=1)
    env.action_space.seed(2)
    for _ in range(slots):
        action, mask = env.action_space.sample(), info["action_mask"]
        following, reward, _, _, info = env.step(action)
        assert following in env.observation_space
        yield observation, mask, action.tolist(), following, reward, info
        observation = following


def result(linked, following, info):
    return tuple(linked.read(following)[3]), info["penalty"], tuple(info["costs"].tolist())


@given(linked_networks)
def test_every_slot_is_one_that_the_oracle_allows(network):
    linked = Linked(network)
    for observation, _, action, following, reward, info in walk(network, V=3):
        carried = linked.repaired(observation, action)[0]
        assert info["action"].tolist() == carried
        compared = len(linked.servers) if linked.read(observation)[2] else None  # A renewal ignores the drops.
        assert info["repaired"] == (carried[:compared] != action[:compared])
        assert result(linked, following, info) in linked.outcomes(observation, action)
        before, after = (one[-len(info["costs"]) :] for one in (observation, following))
        assert reward == pytest.approx((before @ before - after @ after) / 2 - 3 * info["penalty"])


@given(st.integers(0, 2**32))
def test_with_a_number_of_servers_too(seed):
    network = with_failures(random_network(seed), seed, stability_costs=True)
    plain = Plain(network)
    for observation, _, action, following, _, info in walk(network):
        *situation, theta = plain.read(observation)
        *_, z, after = plain.read(following)
        held = np.dot(after[len(plain.limits) :], plain.holding_costs[plain.K :])
        possible = [one[:3] for _, one in plain.outcomes(*situation, plain.repaired(*situation, action))]
        assert (z, pytest.approx(info["penalty"] - held, abs=1e-9), pytest.approx(info["costs"])) in possible
        assert after == pytest.approx(np.maximum(theta + info["costs"], 0))


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_outcomes_have_the_oracles_chances(seed, continuous):
    """Each outcome is put at a uniform place within its share of [0, 1], so right chances give uniform places."""
    network, places, draw = linked_network(seed, continuous), [], np.random.default_rng(0)
    linked = Linked(network)
    for observation, _, action, following, _, info in walk(network, 2500):
        law, seen = linked.outcomes(observation, action), result(linked, following, info)
        if len(law) > 1:
            places.append(sum(law[key] for key in law if key < seen) + draw.random() * law[seen])
    assert len(places) > 100 and chisquare(np.histogram(places, 8, (0, 1))[0]).pvalue > 1e-3


def test_a_tick_is_an_arrival_in_proportion_to_its_rate_and_shows_no_ring():
    ticks = np.array([observation[:5] for observation, *_ in walk("n-model", 6000)])
    counts = [*ticks[:, :2].sum(axis=0), (ticks[:, :2].sum(axis=1) == 0).sum()]
    assert (ticks[:, 2:] == 1).all() and chisquare(counts, 6000 * np.array([1.235, 0.38, 2]) / 3.615).pvalue > 1e-3


def test_links_share_their_servers_draw_and_no_other():
    links = [{"queue": "a", "channel": 0.5}, {"queue": "a"}, {"queue": "a", "channel": 0.5}, {"queue": "a"}]
    servers = [{"channel": {"mean": 0.5, "burst": 3}, "links": links}, {"channel": 0.5, "links": links[1:2]}]
    network = {"stability_queues": [{"name": "a", "arrivals": 0.1}], "servers": servers}
    channels = np.array([observation[1:6] for observation, *_ in walk(network, 3000)])
    expected = np.eye(5)
    expected[1, 3] = expected[3, 1] = 1
    assert np.corrcoef(channels.T) == pytest.approx(expected, abs=0.07)
    assert np.corrcoef(channels[1:, 3], channels[:-1, 3])[0, 1] == pytest.approx(1 / 3, abs=0.07)


@pytest.mark.parametrize("name", ["diamond", "mesh", "reentrant-6"])
def test_packets_are_conserved(name):
    env, balance = NetworkEnv(name, actions="multi", render_mode="ansi"), 0
    observation, _ = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(200):
        balance += env.split(observation)["arrivals"].sum()
        observation, *_, info = env.step(env.action_space.sample())
        balance -= sum(int(line.split()[-3]) for line in env.render().splitlines() if line.endswith("→ out"))
        assert balance == env.split(observation)["stability_backlog"].sum() == info["penalty"]


TWO = [{"name": "a", "arrivals": 0.0}, {"name": "b", "arrivals": 0.0}]


def fallible(success, listed, **keys):
    if not listed:
        return {"stability_queues": [queue | {"success": success} for queue in TWO], **keys}
    links = [{"queue": "a", "success": success, "next": {"b": 0.5}}, {"queue": "b", "success": success}]
    return {"stability_queues": TWO, "servers": [{"links": links}], **keys}


def picks(network, actions):
    env = NetworkEnv(network, actions="multi")
    env.reset(seed=5, options={"theta": [500, 500]})
    return [env.step([action]) for action in actions]


@pytest.mark.parametrize("listed", [False, True])
def test_whether_a_transmission_works_does_not_depend_on_earlier_picks(listed):
    network, other = fallible(0.5, listed), np.random.default_rng(0).integers(3, size=400)
    always, sometimes = ([step[4]["costs"].tolist() for step in picks(network, one)] for one in ([1] * 400, other))
    assert all(one == two for one, two, pick in zip(always, sometimes, other, strict=True) if pick == 1)
    assert np.mean([costs[0] for costs in always]) == pytest.approx(-0.5, abs=0.08)


@pytest.mark.parametrize("state", ["seen", "hidden"])
@pytest.mark.parametrize("listed", [False, True])
def test_nothing_received_depends_on_a_transmission_that_has_not_happened(listed, state):
    """Idle runs are the same whatever the chance of success, and a branch does not know the next outcome."""
    rare, sure = (picks(fallible(success, listed, channel_state=state), [0] * 50) for success in (0.1, 1.0))
    assert pickle.dumps(rare) == pickle.dumps(sure)
    env, agreed = NetworkEnv(fallible(0.5, listed, channel_state=state), actions="multi"), []
    env.reset(seed=0, options={"theta": [500, 500]})
    for slot in range(200):
        agreed.append(branch(env, seed=slot).step([1])[4]["costs"][0] == env.step([1])[4]["costs"][0])
    assert np.mean(agreed) == pytest.approx(0.5, abs=0.12)


@given(hidden_linked_networks)
def test_a_hidden_channel_shows_only_on_the_links_that_a_pick_used(network):
    linked, env = Linked(network), NetworkEnv(network | {"channel_state": "seen"}, actions="multi")
    truth = linked.read(env.reset(seed=1)[0])[1]
    for observation, _, action, following, _, info in walk(network, 30):
        assert result(linked, following, info) in linked.outcomes(observation, action, truth)
        shown = set()
        for link in linked.repaired(observation, action)[1]:
            sharing = [one for one in linked.own[linked.links[link]["server"]] if "channel" not in linked.links[one]]
            shown.update(sharing if link in sharing else [link])
        assert linked.read(following)[1] == [count if at in shown else -1 for at, count in enumerate(truth)]
        truth = linked.read(env.step(np.zeros_like(action))[0])[1]


def test_beliefs_and_branches_follow_a_shared_hidden_channel():
    source = {"mean": 0.4, "burst": 5}
    servers = [{"links": [{"queue": "b"}]}, {"channel": source, "links": [{"queue": "a"}, {"queue": "b"}]}]
    network = {"stability_queues": TWO, "servers": servers, "channel_state": "hidden"}
    env, seen = wrappers.ChannelBelief(NetworkEnv(network, actions="multi")), []
    env.reset(seed=3)
    for pick in (1, 0, 2, 0, 0, 1, 0):
        parts = env.split(env.step([0, pick])[0])
        seen.append(int(parts["channels"][1]) if pick else None)
        assert parts["expected_channel"] == pytest.approx([1, *[next_law(source, seen)[1]] * 2])
    drawn = np.array([branch(env, seed).step([0, 2])[0][3:5] for seed in range(300)])
    assert (drawn[:, 0] == drawn[:, 1]).all() and drawn.mean() == pytest.approx(next_law(source, seen)[1], abs=0.1)


@pytest.mark.parametrize("kind", ["feasible", "work-conserving"])
@given(linked_networks)
@settings(max_examples=40)
def test_the_masks_allow_what_needs_no_repair(kind, network):
    linked, sizes = Linked(network), NetworkEnv(network, actions="multi").action_space.nvec
    every = list(map(list, itertools.product(*map(range, sizes))))

    def allowed(observation, action):
        (A, S, _, held), (carried, taken) = linked.read(observation), linked.repaired(observation, action)
        for server, own in enumerate(linked.own if kind == "work-conserving" else []):
            left = linked.claims(A, S, held, [link for link in taken if link < own[0]])[1]
            useful = {link for link in own if S[link] and left[linked.queue(link)]}
            if useful and linked.free(server, taken) and not useful & set(taken):
                return False
        return carried == action

    for observation, mask, *_ in walk(network, 6, actions="discrete", mask=kind):
        assert mask.any() and mask.tolist() == [allowed(observation, action) for action in every]
    for observation, mask, *_ in walk(network, 6, mask=kind):
        parts = np.split(mask, np.cumsum(sizes)[:-1])
        marked = [action for action in every if all(part[one] for part, one in zip(parts, action, strict=True))]
        if not linked.conflicts:
            assert all(linked.repaired(observation, action)[0] == action for action in marked)
        assert marked and (kind != "feasible" or all(one in marked for one in every if allowed(observation, one)))


@given(linked_networks)
def test_scores_give_each_server_its_best_link_unless_that_is_negative(network):
    linked = Linked(network)
    for observation, _, scores, _, _, info in walk(network, 30, actions="scores"):
        expected = linked.in_turn(observation, lambda link, _, scores=scores: scores[link], -1e-300)
        assert info["action"][: len(expected)].tolist() == expected and not info["repaired"]


@pytest.mark.parametrize("name", HOLDING_IDS)
def test_every_id_passes_gymnasiums_checks_and_has_a_native_vector_form(name):
    env = gym.make(name).unwrapped
    env.spec = None  # The checker would make one in each render mode.
    check_env(env, skip_render_check=True)
    play_both(*both(name, 3, MODES["Shaped" in name]), steps=20)


@pytest.mark.parametrize("seed", range(6))
def test_a_vector_environment_matches_on_random_networks(seed):
    network, actions = linked_network(seed, hidden=seed > 3), ("multi", "discrete", "scores")[seed % 3]
    native, reference = both(IDS[0], 3, MODES[0], network=network, actions=actions, render_mode="ansi")
    play_both(native, reference)
    assert native.render() == reference.render()


@pytest.mark.parametrize("name", ["mdpnet/CrissCross-v0", "mdpnet/Lossy-v0"])
def test_the_step_that_is_compiled_for_a_large_batch_matches(name):
    play_both(*both(name, 130, MODES[0]), steps=15)


def test_a_network_with_other_links_cannot_stand_in():
    env, other = NetworkEnv(fallible(1.0, listed=True)), fallible(1.0, listed=True)
    env.reset(options={"network": fallible(0.5, listed=True)})
    other["servers"][0]["links"].reverse()
    for network in (other, fallible(1.0, listed=False)):
        with pytest.raises(InputError, match="same spaces"):
            env.reset(options={"network": network})


@pytest.mark.parametrize("name", ["mdpnet/UnevenShaped-v0", "mdpnet/PaperShaped-v0"])
def test_the_shaped_form_starts_short_and_never_clips_a_holding_cost(name):
    env, raw = gym.make(name, network="uneven"), NetworkEnv("uneven", start="random")
    starts = np.array([raw.reset(seed=seed)[0][-2:] for seed in range(200)])
    assert starts.max() == 10 and 2 < starts.mean() < 5
    for backlog in (0, 5, 5000):
        for one in (env, raw):
            one.reset(seed=0, options={"theta": [backlog, 1]})
        assert env.step(0)[1] == pytest.approx(raw.step(0)[1] / (100 * 100 * 2))


def test_a_tiny_holding_cost_leaves_the_shaped_reward_small():
    env = gym.make("mdpnet/PaperShaped-v0", network={"stability_queues": [{"arrivals": 0.5, "holding_cost": 1e-6}]})
    env.reset(seed=0)
    assert 0 < max(abs(env.step(slot % 2)[1]) for slot in range(50)) < 5


def test_the_picture_shows_what_moved():
    def green(action):
        env = NetworkEnv(fallible(1.0, listed=True), actions="multi", render_mode="rgb_array")
        env.reset(seed=0, options={"theta": [3, 3]})
        env.step(action)
        return (env.render()[50:470] == tuple(bytes.fromhex(image.CHANNEL[1:]))).all(axis=2).sum()

    assert green([0]) == 0 and green([1]) > 200


@given(linked_networks | hidden_linked_networks)
@settings(max_examples=25)
def test_any_network_with_links_is_drawn_and_survives_json(network):
    loaded = Network.load(network)
    assert Network.load(loaded.to_dict()) == loaded == pickle.loads(pickle.dumps(loaded))
    env = NetworkEnv(loaded, actions="multi", render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step(np.ones_like(env.action_space.nvec))
    assert env.render().shape == first.shape and (env.render() != first).any()
