"""Saving and restoring episodes, the last outcome, and what a scored agent's environment refuses."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from mdpnet_agents import Contender, evaluate, make_agent
from mdpnet_env import NetworkEnv, branch
from mdpnet_env.errors import InputError
from support.oracle import PAPER, Plain, markov_network


def play(env, actions):
    steps = [env.step(action) for action in actions]
    return [np.hstack([np.ravel(step[0]), step[1], np.ravel(step[4]["action_mask"])]).tolist() for step in steps]


@pytest.mark.parametrize("count", [None, 3])
@pytest.mark.parametrize("seed", range(3))
def test_another_environment_continues_the_saved_episodes(seed, count):
    keys = {"network": markov_network(seed, hidden=seed > 0), "actions": "multi"}
    one, other = (gym.make_vec("mdpnet/Paper-v0", count, **keys) if count else NetworkEnv(**keys) for _ in range(2))
    one.reset(seed=1), other.reset(seed=2), one.action_space.seed(0)
    actions = [one.action_space.sample() for _ in range(60)]
    play(one, actions[:30])
    state, planned = one.get_state(), play(branch(one, 7), actions[30:])
    expected = play(one, actions[30:])
    other.set_state(state)
    assert play(branch(other, 7), actions[30:]) == planned
    assert play(other, actions[30:]) == expected


@pytest.mark.parametrize("state", [{"observations": np.zeros(3)}, {"slots": np.array(5), "nope": 1}, [], {"keys": 1.5}])
def test_a_state_that_does_not_fit_changes_nothing(state):
    env = NetworkEnv()
    env.reset(seed=0)
    before = env.get_state()
    with pytest.raises(InputError, match="state"):
        env.set_state(state)
    assert all(np.array_equal(before[name], part) for name, part in env.get_state().items())


def test_the_last_outcome_follows_the_steps_and_cannot_be_written():
    env, plain = NetworkEnv(PAPER), Plain(PAPER)
    (before, _), last, dropped = env.reset(seed=0), env.last_outcome, 0
    for slot in range(50):
        after, _, _, _, info = env.step(slot % 10)
        decision = plain.repaired(*plain.read(before)[:4], list(divmod(slot % 10, 2)))
        assert (last.action.tolist(), last.drops.sum()) == (plain.vector(decision), info["penalty"])
        assert np.array_equal(last.observation, after)
        before, dropped = after, dropped + info["penalty"]
    assert dropped and not any(part.flags.writeable for part in last)


def asking(question):
    def factory(env):
        question(env.unwrapped)
        return lambda observation: np.zeros(np.shape(observation)[:-1], dtype=np.int64)

    return factory


@pytest.mark.parametrize(
    "question", [lambda env: env.get_state(), lambda env: env.set_state({}), lambda env: env.last_outcome]
)
def test_a_scored_run_keeps_its_state(question):
    with pytest.raises(InputError, match="holds its future"):
        evaluate(asking(question), slots=5, seeds=1)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "question", [lambda env: env.network, branch, copy.deepcopy, lambda env: make_agent("priority", env)]
)
def test_a_model_free_agent_is_not_told_the_network(question, batched):
    told = evaluate(Contender(asking(question), batched=batched), slots=50, seeds=2)
    with pytest.raises(InputError, match="model-free"):
        evaluate(Contender(asking(question), batched=batched, model_free=True), slots=50, seeds=2)
    spaces = asking(lambda env: (env.observation_space, env.action_space, env.cost_names))
    assert evaluate(Contender(spaces, batched=batched, model_free=True), slots=50, seeds=2).penalty == told.penalty
