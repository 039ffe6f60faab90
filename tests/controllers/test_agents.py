"""The built-in agents: what each decides, and that every way of driving one gives the same run."""

import collections
import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from mdpnet_agents import make_agent
from mdpnet_agents.evaluation.compiled_run import Rollout
from mdpnet_agents.registry import builtin
from mdpnet_agents.ssp.solvers import policy_iteration, sampled_value_iteration
from mdpnet_env import Network, NetworkEnv
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError
from support import oracle
from support.oracle import PAPER, Plain, networks

# `reference` is one of the others, and needs holding costs. A full search would take minutes on each network.
NAMES = [f"{name}:effort=0.0001" if "tuned" in name else name for name in builtin.AGENTS if name != "reference"]
UNTRAINED = [name for name in NAMES if not builtin.AGENTS[name.partition(":")[0]].trained]
VARIANTS = ["ssp:delayed=true,live=true,updates=3,window=7", "anchored:learn=true"]


def run(env, agent, slots, seed=0, pass_state=False):
    """The observations and the steps' results."""
    observation, _ = env.reset(seed=seed)
    observations, steps, state = [], [], None
    for _ in range(slots):
        action, state = agent.predict(observation, state if pass_state else None)
        observations.append(observation)
        steps.append(env.step(action))
        observation = steps[-1][0]
    return np.array(observations), steps


def decisions(network, name, slots=80, **arguments):
    env = NetworkEnv(network, actions="multi", strict=True, **arguments)
    observations, steps = run(env, make_agent(name, env), slots)
    return observations, [step[4]["action"].tolist() for step in steps]


@pytest.mark.parametrize("name", [*NAMES, *VARIANTS])
def test_a_compiled_rollout_is_the_predict_loop(name):
    network = "hidden" if name == "recurrent-ppo" else "paper"  # Its only shipped policy is for that.
    env = NetworkEnv(network)
    rollout = Rollout(dynamics_of(network), make_agent(name, env), seed=3)
    logs = [rollout.log(slots) for slots in (1, 999, 1000)]
    for pass_state in (False, True):
        observations, steps = run(env, make_agent(name, env), 2000, seed=3, pass_state=pass_state)
        assert np.array_equal(observations, np.vstack([log.observations for log in logs]))
        assert [step[4]["action"] for step in steps] == (np.vstack([log.actions for log in logs]) @ [2, 1]).tolist()


@pytest.mark.parametrize("name", UNTRAINED)
def test_evaluate_policy_and_a_batch_give_the_plain_loop(name):
    env = gym.make("mdpnet/Paper-v0", max_episode_steps=300)
    agent = make_agent(name, env)
    expected = []
    for seed in (5, None):
        agent.reset()
        expected.append(sum(step[1] for step in run(env, agent, 300, seed)[1]))

    class Seeded(gym.Wrapper):
        first = 5

        def reset(self, *, seed=None, options=None):
            seed, self.first = self.first, None
            return self.env.reset(seed=seed)

    assert evaluate_policy(agent, Monitor(Seeded(env)), 2, return_episode_rewards=True)[0] == pytest.approx(expected)
    batch = gym.make_vec("mdpnet/Paper-v0", 3)
    rewards = sum(step[1] for step in run(batch, make_agent(name, batch), 300, seed=4)[1])
    assert rewards[1] == pytest.approx(expected[0])


@pytest.mark.parametrize("name", [*UNTRAINED, *VARIANTS])
@given(networks)
@settings(max_examples=20)
def test_agents_keep_to_the_mask_even_when_overridden(name, network):
    env = NetworkEnv(network, reward="frame", start="random", V=5)
    agent = make_agent(name, env)
    observation, info = env.reset(seed=0)
    env.action_space.seed(0)
    for slot in range(60):
        action, _ = agent.predict(observation, action_masks=env.action_masks())
        assert info["action_mask"][action]
        observation, *_, info = env.step(action if slot % 2 else env.action_space.sample())


def assert_greedy(network, name, values, window=4, delayed=False, live=False, more=""):
    """`values(plain, samples, Θ, J, frames so far)` gives each frame's J."""
    plain = Plain(network)
    observations, actions = decisions(network, f"{name}:{window=},{delayed=},{live=}{more}", V=6, start="random")
    J, frames, starting = np.zeros(len(plain.states)), 0, True
    for slot, (observation, action) in enumerate(zip(observations, actions, strict=True)):
        if starting:
            samples = observations[max(slot + 1 - window, 0) : slot + 1]
            theta = plain.read(samples[0] if delayed else observation)[4]
            J, frames = values(plain, samples, theta, J, frames), frames + 1
        _, _, starting, _, now = plain.read(observation)
        assert action in map(plain.vector, plain.greedy(observation, 6, now if live else theta, J))


@given(
    networks | oracle.keyed_networks | oracle.fallible_networks, st.booleans(), st.booleans(), st.sampled_from([1, 3])
)
@settings(max_examples=45)
def test_ssp_is_the_papers_simulation(network, delayed, live, updates):
    def robbins_monro(plain, samples, theta, J, frames):
        table = plain.table([(1 / len(samples), *plain.read(row)[:2]) for row in samples])
        for k in range(frames * updates, (frames + 1) * updates):
            J = oracle.backup(table, 6, theta, J) / (k + 1) + J * k / (k + 1)
        return J

    assert_greedy(network, "ssp", robbins_monro, delayed=delayed, live=live, more=f",{updates=}")


@given(networks | oracle.keyed_networks, st.booleans())
@settings(max_examples=20)
def test_the_solving_controllers_are_greedy_for_their_fixed_points(network, delayed):
    def exact(plain, samples, theta, *_):
        return policy_iteration(network, theta, V=6).J

    def empirical(plain, samples, theta, *_):
        return sampled_value_iteration(network, theta, V=6, samples=samples, tolerance=1e-9).J

    assert_greedy(network, "ssp-exact", exact, delayed=delayed)
    assert_greedy(network, "ssp-empirical", empirical, delayed=delayed)


@given(networks)
@settings(max_examples=50)
def test_max_weight_is_greedy_for_no_future(network):
    plain = Plain(network)
    for observation, action in zip(*decisions(network, "max-weight", V=6), strict=True):
        best = plain.greedy(observation, 6, plain.read(observation)[4], np.zeros(len(plain.states)))
        assert action in map(plain.vector, best)


@pytest.mark.parametrize("name", ["ssp", "ssp-exact", "max-weight", "longest-queue", "anchored", "backlog-weight"])
def test_the_last_tie_goes_to_the_lowest_number(name):
    observation = [0, 0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 5, 5, 5]
    assert make_agent(name, "paper").predict(observation)[0] == 2 * 3


@pytest.mark.parametrize("name", ["longest-queue", "priority", "round-robin"])
@pytest.mark.parametrize(("option", "threshold"), [("", 2), (":threshold=4", 4), (":threshold=0", 0)])
def test_the_usual_schedulers(name, option, threshold):
    plain, last = Plain(PAPER), -1
    for observation, (pick, drop) in zip(*decisions("paper", name + option, 500), strict=True):
        A, S, renewal, z, theta = plain.read(observation)
        held, sent = plain.real_packets(A, S, z, theta)
        orders = {
            "longest-queue": np.negative(held),
            "priority": range(4),
            "round-robin": (np.arange(4) - last - 1) % 4,
        }
        assert pick - 1 == min((i for i in range(4) if sent[i]), key=orders[name].__getitem__, default=-1)
        assert drop == (A[0] and z[0] >= threshold and not renewal)
        last = pick - 1 if pick else last


def test_random_is_uniform_over_the_feasible_decisions():
    observation, agent = [1, 0, 0, 0, 1, 1, 0, 1, 0, 3, 0, 0, 0, 0], make_agent("random", "paper")
    counts = collections.Counter(int(agent.predict(observation)[0]) for _ in range(4000))
    assert sorted(counts) == [0, 1, 2, 3, 4, 5, 8, 9]
    assert chisquare(list(counts.values())).pvalue > 0.001
    assert decisions("paper", "random:seed=1")[1] != decisions("paper", "random")[1]


def test_an_agent_keeps_its_V_and_its_model():
    assert decisions("paper", "ssp:V=3", 500, V=100)[1] == decisions("paper", "ssp", 500, V=3)[1]
    env = NetworkEnv("paper")
    gloomy = Network.load(PAPER | {"delay_queues": [{"arrivals": 0.4, "channel": 0.05, "max_backlog": 1.5}]})
    told = run(env, make_agent("ssp-exact", env, model=gloomy), 2000)[0]
    assert np.array_equal(told, run(env, make_agent("ssp-exact", gloomy), 2000)[0])
    assert not np.array_equal(told, run(env, make_agent("ssp-exact", env), 2000)[0])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda agent: pickle.loads(pickle.dumps(agent))])
def test_a_copied_agent_remembers(clone):
    env, agent = NetworkEnv("paper"), make_agent("ssp", "paper")
    run(env, agent, 500)
    twin = clone(agent)
    assert np.array_equal(run(env, agent, 500)[0], run(env, twin, 500)[0])


@pytest.mark.parametrize(
    "observation",
    [np.zeros(13), np.zeros((0, 14)), np.full(14, np.nan), np.full(14, 0.5), -np.ones(14), np.eye(14)[9] * 11, {}, 3],
)
def test_an_observation_that_cannot_occur_is_refused(observation):
    with pytest.raises(InputError, match="own observation of 14 numbers"):
        make_agent("ssp", "paper").predict(observation)


def test_another_agents_state_is_refused():
    _, state = make_agent("ssp", "fading").predict(np.zeros(11))
    with pytest.raises(InputError, match="state must be what this agent returned"):
        make_agent("ssp", "paper").predict(np.zeros(14), state)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("spp", "Did you mean 'ssp'"),
        ("ssp:windw=3", "Did you mean 'window'"),
        ("ssp:window=0", "window must be a whole number from 1 to 100,000"),
        ("ssp:window=1e12", "window must be"),
        ("ssp:window", "option=value"),
        ("ssp:V=1,V=2", "given twice"),
        ("ssp:V=-1", "V must be"),
        ("ssp:live=maybe", "true or false"),
        ("ssp-exact:model=fading", "true network's spaces"),
        ("anchored:stability_backlog=0", "stability_backlog must be"),
    ],
)
def test_bad_names(name, message):
    with pytest.raises(InputError, match=message):
        make_agent(name, "paper")


VALUES = st.sampled_from(["true", "0", "3", "2.5", "-1", "nan", "inf", "1e400", "9" * 5000, "paper", ""]) | st.text(
    max_size=4
)
OPTIONS = st.lists(
    st.tuples(st.sampled_from([*builtin.OPTION_HELP, "", "setting", "name"]), VALUES).map("=".join), max_size=2
)


@given(
    st.sampled_from([name for name in UNTRAINED if ":" not in name]) | st.text(max_size=5),
    OPTIONS.map(",".join) | st.text(max_size=6),
)
@settings(max_examples=500)
def test_fuzzed_names(head, tail):
    try:
        agent = make_agent(f"{head}:{tail}", "paper")
    except InputError:
        return
    assert agent.predict(np.zeros(14))[0] == 0


def test_queues_without_conflicts_do_not_multiply_the_search():
    network = {
        "renewal_probability": 0.1,
        "servers": 40,
        "stability_queues": [{"arrivals": 0.5, "channel": 1, "count": 80}],
        "conflicts": list(itertools.combinations(range(20), 2)),
    }
    assert all(sum(0 < pick <= 20 for pick in action) <= 1 for action in decisions(network, "max-weight", 1000)[1])


def test_tables_are_refused_at_large_K_and_heuristics_still_run():
    network = PAPER | {"delay_queues": [{"arrivals": 0.01, "channel": 0.5, "count": 40}]}
    for name in ("ssp", "ssp-exact", "ssp-empirical", "anchored"):
        with pytest.raises(InputError, match=r"10\^42 states; the limit is 200,000. Use max-weight"):
            make_agent(name, NetworkEnv(network, actions="multi"))
    assert any(action[0] for action in decisions(network, "max-weight")[1])
