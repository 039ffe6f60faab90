"""`record`, against a replay in the environment and packets followed one by one."""

from collections import deque

import gymnasium as gym
import numpy as np
import pytest

from mdpnet_agents import Contender, evaluate, record
from mdpnet_env import MDP, Network, NetworkEnv
from mdpnet_env.errors import InputError

TWO_SERVERS = Network.load("fading").replace(servers=2, renewal_probability=0.1)
NO_RENEWALS = Network.load("paper").replace(renewal_probability=0)


@pytest.mark.parametrize("actions", ["discrete", "multi"])
def test_the_executed_actions_replay_to_the_same_arrays(actions):
    run = record(Contender("ssp", {"actions": actions}), "two-flows", V=7, slots=400, seed=3, epsilon=0.3)
    env = NetworkEnv("two-flows", V=7, actions=actions, strict=True)
    observation, _ = env.reset(seed=3)
    for slot, action in enumerate(run.actions):
        expected = {"observations": observation, "masks": env.action_masks()}
        observation, reward, _, _, info = env.step(action)
        expected |= {"rewards": reward, "penalties": info["penalty"], "costs": info["costs"]}
        expected |= {"next_observations": observation, "next_masks": env.action_masks()}
        for name, value in expected.items():
            assert np.array_equal(run[name][slot], value), (name, slot)
    assert np.array_equal(run.drops.sum(axis=1), run.penalties)
    assert not run.terminations.any() and np.flatnonzero(run.truncations).tolist() == [399]
    assert np.array_equal(run.proposed_actions[~run.explored], run.actions[~run.explored])


def test_it_is_the_run_that_evaluate_scores():
    run, score = record("ssp", slots=3000, seed=11), evaluate("ssp", slots=3000, seeds=[11])
    assert run.penalties.mean() == pytest.approx(score.penalty)
    assert run.rewards.mean() == pytest.approx(score.reward)


def test_exploration_is_uniform_on_the_mask_and_leaves_the_events_alone():
    plain, noisy = (record(lambda _: 9, slots=4000, seed=1, epsilon=epsilon) for epsilon in (0, 0.25))
    assert np.array_equal(plain.observations[:, :9], noisy.observations[:, :9])
    assert not plain.explored.any() and noisy.explored.mean() == pytest.approx(0.25, abs=0.025)
    assert (noisy.proposed_actions == 9).all() and plain.repaired.any() and not noisy.repaired[noisy.explored].any()
    masks, actions = noisy.masks[noisy.explored], noisy.actions[noisy.explored]
    expected = (masks / masks.sum(axis=1, keepdims=True)).sum(axis=0)
    assert (np.abs(np.bincount(actions, minlength=10) - expected) < 4 * np.sqrt(expected)).all()
    assert np.array_equal(noisy.actions, record(lambda _: 9, slots=4000, seed=1, epsilon=0.25).actions)


@pytest.mark.parametrize(
    "network", ["paper", "fading", "two-flows", TWO_SERVERS, "bursty", "hidden", NO_RENEWALS], ids=range(7)
)
def test_delays_are_those_of_packets_followed_one_by_one(network):
    run = record(Contender("longest-queue", {"actions": "multi"}), network, slots=1500, seed=2, epsilon=0.2)
    parts, servers = NetworkEnv(network).split(run.observations), Network.load(network).servers
    delayed = parts["delay_backlog"].shape[1]
    if network == "hidden":  # A picked channel shows in the next observation.
        parts["channels"] = NetworkEnv(network).split(run.next_observations)["channels"]
    for queue, found in enumerate(run.delays.values()):
        line, waits = deque(), []
        for slot, action in enumerate(run.actions):
            new = [slot] * int(parts["arrivals"][slot, queue])
            if queue >= delayed:
                line += new
            if queue + 1 in action[:servers]:
                waits += [slot - line.popleft() for _ in range(min(int(parts["channels"][slot, queue]), len(line)))]
            if queue < delayed:
                line += new[action[servers + queue] :]
                if parts["renewal"][slot, 0]:
                    line.clear()
        assert found.packets == len(waits) > 50
        assert found.mean == pytest.approx(np.mean(waits))
        assert [found.median, found.p99] == np.quantile(waits, [0.5, 0.99], method="inverted_cdf").tolist()
    assert len(run.delays) == parts["arrivals"].shape[1]


def test_scores_are_recorded_beside_the_action_vectors_that_they_became():
    scores = np.array([0.9, 0.1, 0.2, 0.3, 1.0])
    run = record(Contender(lambda _: scores, {"actions": "scores"}), slots=200, seed=3, epsilon=0.3)
    assert (run.proposed_actions == scores).all() and len(np.unique(run.actions[run.explored], axis=0)) > 5
    env = NetworkEnv(actions="multi", strict=True)
    env.reset(seed=3)
    assert np.array_equal([env.step(action)[0] for action in run.actions], run.next_observations)


def test_a_queue_that_delivers_nothing_has_no_delay():
    delays = record(lambda _: 0, slots=50).delays["queue 0"]
    assert (delays.packets, delays.mean, delays.median, delays.p99) == (0, None, None, None)


def test_wrappers_change_what_the_agent_sees_but_not_what_is_recorded():
    def blank(env):
        return gym.wrappers.TransformObservation(env, np.zeros_like, env.observation_space)

    run = record(Contender(lambda seen: 2 * int(seen.any()), {"reward": "penalty"}, [blank]), slots=100)
    assert run.observations.any() and not run.proposed_actions.any()
    assert np.array_equal(run.rewards, -run.penalties)


def test_a_general_mdp_is_recorded_without_delays():
    mdp = MDP(
        states=range(3),
        events={"calm": 0.5, "storm": 0.5},
        actions=["stay", "move"],
        renewal_probability=0.1,
        transition=lambda state, event, action: (state + (action == "move")) % 3,
        penalty=lambda state, event, action: state + 10 * (action == "move"),
    )
    run = record("ssp", mdp, slots=200, epsilon=0.5)
    states = run.observations[:, -1]
    assert np.array_equal(run.penalties, states + 10 * run.actions) and set(states) == {0, 1, 2}
    assert run.delays == {} and run.drops.shape == (200, 0)


def test_numpy_saves_it(tmp_path):
    run = record("random", slots=20)
    np.savez(tmp_path / "run.npz", **run)
    with np.load(tmp_path / "run.npz") as saved:
        assert len(saved) == len(run) == 15
        assert all(np.array_equal(saved[name], getattr(run, name)) and len(saved[name]) == 20 for name in saved)


@pytest.mark.parametrize(
    ("agent", "arguments", "message"),
    [
        ("ssp", {"epsilon": 1.5}, "epsilon must be"),
        ("ssp", {"slots": 0}, "slots must be"),
        ("ssp", {"seed": -1}, "seed must be"),
        ("ssp", {"slots": 10**12}, "up to 4 GiB"),
        (["ssp", "random"], {}, "one policy"),
        (lambda _: 99, {"epsilon": 1}, "outside the action space"),
    ],
)
def test_bad_arguments_are_refused(agent, arguments, message):
    with pytest.raises(InputError, match=message):
        record(agent, **arguments)
