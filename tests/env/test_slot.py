"""The environment against the plain-Python slot, on random small networks."""

import itertools

import numpy as np
import pytest
from hypothesis import example, given, settings
from scipy.stats import chisquare

from mdpnet_env import NetworkEnv
from mdpnet_env.core import streams
from support.oracle import Plain, keyed_networks, markov_networks, networks, random_network


def walk(network, slots=60, **arguments):
    """Random actions from the whole space, feasible or not."""
    env = NetworkEnv(network, **arguments)
    observation, info = env.reset(seed=1)
    env.action_space.seed(2)
    for _ in range(slots):
        action, mask = env.action_space.sample(), info["action_mask"]
        assert np.array_equal(env.action_masks(), mask)
        following, reward, _, _, info = env.step(action)
        assert following in env.observation_space
        yield observation, mask, action, following, reward, info
        observation = following


def sizes(network):
    return NetworkEnv(network, actions="multi").action_space.nvec


@given(networks | markov_networks | keyed_networks)
@example(random_network(0, K=3, N=3, servers=4, joint=False))
@example(random_network(1, K=2, N=4, servers=5, joint=False))
def test_a_step_repairs_and_moves_as_the_plain_slot_does(network):
    plain = Plain(network)
    for observation, _, action, following, _, info in walk(network, actions="multi"):
        *situation, theta = plain.read(observation)
        decision = plain.repaired(*situation, action.tolist())
        z, drops, costs, _ = plain.slot(*situation, decision)
        assert info["action"].tolist() == plain.vector(decision)
        asked = sorted(pick - 1 for pick in action[: plain.servers] if pick), tuple(action[plain.servers :])
        assert info["repaired"] == (tuple(asked[0]) != decision[0] or (not situation[2] and asked[1] != decision[1]))
        assert (info["penalty"], plain.read(following)[3]) == (drops, z)
        assert info["costs"] == pytest.approx(costs)
        assert plain.read(following)[4] == pytest.approx(np.maximum(np.add(theta, costs), 0))


@given(networks)
def test_packets_are_conserved(network):
    plain, balance = Plain(network), 0
    for observation, _, _, following, _, info in walk(network, actions="multi"):
        A, S, _, z, theta = plain.read(observation)
        sent = plain.real_packets(A, S, z, theta)[1]
        balance += sum(A) - info["penalty"] - sum(sent[pick - 1] for pick in info["action"][: plain.servers] if pick)
        *_, z, theta = plain.read(following)
        assert balance == sum(z) + sum(theta[len(plain.limits) :])


def conserving(plain, observation):
    """The decisions to which no further real packet could be added."""
    A, S, renewal, z, theta = plain.read(observation)
    sent = plain.real_packets(A, S, z, theta)[1]
    busy = {frozenset(i for i in served if sent[i]) for served in plain.schedules(S, z)}
    full = [one for one in busy if not any(one < other for other in busy)]
    return [d for d in plain.decisions(A, S, renewal, z) if frozenset(i for i in d[0] if sent[i]) in full]


@pytest.mark.parametrize("kind", ["feasible", "work-conserving"])
@given(networks | keyed_networks)
def test_the_flat_mask_is_the_set_of_decisions(kind, network):
    plain, shape = Plain(network), sizes(network)
    for observation, mask, *_, info in walk(network, 30, mask=kind):
        feasible = plain.decisions(*plain.read(observation)[:4])
        wanted = feasible if kind == "feasible" else conserving(plain, observation)
        assert np.flatnonzero(mask).tolist() == sorted(np.ravel_multi_index(plain.vector(d), shape) for d in wanted)
        assert list(np.unravel_index(info["action"], shape)) in [plain.vector(d) for d in feasible]


@pytest.mark.parametrize("kind", ["feasible", "work-conserving"])
@given(networks)
def test_the_component_mask_admits_every_decision_and_with_one_server_no_other(kind, network):
    plain, shape = Plain(network), sizes(network)
    for observation, mask, *_ in walk(network, 20, mask=kind, actions="multi"):
        A, S, renewal, z, theta = plain.read(observation)
        sent = plain.real_packets(A, S, z, theta)[1]
        wanted = plain.decisions(A, S, renewal, z) if kind == "feasible" else conserving(plain, observation)
        allowed = {*itertools.product(*map(np.flatnonzero, np.split(mask, np.cumsum(shape)[:-1])))}
        ordered = {tuple(plain.vector((sorted(served, key=lambda i: not sent[i]), drops))) for served, drops in wanted}
        assert ordered == allowed if plain.servers == 1 else ordered <= allowed


@given(networks)
def test_drift_rewards_telescope(network):
    plain = Plain(network)
    steps = list(walk(network, V=7, virtual_weight=0.25, start="random"))
    weights = [0.25 if index < len(plain.limits) else 1 for index in range(plain.width)]
    first, last = (0.5 * np.dot(weights, np.square(plain.read(o)[4])) for o in (steps[0][0], steps[-1][3]))
    drops = sum(step[5]["penalty"] for step in steps)
    assert sum(step[4] for step in steps) == pytest.approx(first - last - 7 * drops, abs=1e-8)


@given(networks)
@settings(max_examples=40)
def test_the_frame_reward_uses_theta_from_the_start_of_the_frame(network):
    plain, frozen = Plain(network), None
    for observation, _, _, _, reward, info in walk(network, V=7, reward="frame", start="random"):
        _, _, renewal, _, theta = plain.read(observation)
        frozen = theta if frozen is None else frozen
        assert observation[len(observation) - plain.width :].tolist() == frozen
        assert reward == pytest.approx(-7 * info["penalty"] - np.dot(frozen, info["costs"]))
        frozen = None if renewal else frozen


def test_the_penalty_reward_is_minus_the_drops():
    steps = list(walk("fading", 200, reward="penalty"))
    assert [step[4] for step in steps] == [-step[5]["penalty"] for step in steps]
    assert any(step[4] for step in steps)


@pytest.mark.parametrize("joint", [False, True])
def test_events_have_their_joint_law_and_no_memory(joint):
    network = random_network(3, K=1, N=1, joint=joint) | {"renewal_probability": 0.3}
    plain, chances = Plain(network), {}
    for (chance, A, S), renewal in itertools.product(plain.events, (0, 1)):
        chances[*A, *S, renewal] = chances.get((*A, *S, renewal), 0) + chance * (0.3 if renewal else 0.7)
    chances = {event: chance for event, chance in chances.items() if chance}
    env = NetworkEnv(network)
    env.reset(seed=0)
    seen = np.array([list(chances).index(tuple(env.step(0)[0][:5])) for _ in range(40_000)])
    assert chisquare(np.bincount(seen), len(seen) * np.array([*chances.values()])).pvalue > 0.001
    assert abs(np.corrcoef(seen[1:], seen[:-1])[0, 1]) < 4 / len(seen) ** 0.5


def splitmix(key, position):
    bits = (key + position * 0x9E3779B97F4A7C15) % 2**64
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
    return (bits ^ bits >> 31) / 2**64


@pytest.mark.parametrize("count", [3, 4, 5, 8, 11])
def test_each_column_takes_its_own_draw_however_many_are_drawn_at_once(count):
    chances = np.linspace(0.1, 0.9, 2 * count + 1)
    first, *others = ({"arrivals": chances[at], "channel": chances[count + at]} for at in range(count))
    queues = {"delay_queues": [first | {"max_backlog": 1}], "stability_queues": others}
    env, key = NetworkEnv({"renewal_probability": chances[-1], "buffer": 2, **queues}), streams.key_of(4)
    seen = np.array([env.reset(seed=4)[0], *(env.step(0)[0] for _ in range(49))])[:, : len(chances)]
    draws = np.reshape([splitmix(key, position) for position in range(seen.size)], seen.shape)
    assert np.array_equal(seen, draws >= 1 - chances)
