"""The JAX core against the compiled one, and its draws against their laws."""

import functools
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chisquare, ks_2samp

from mdpnet_agents import run_suite
from mdpnet_agents.suite import make_task
from mdpnet_env import Network, NetworkEnv, network_as_mdp
from mdpnet_env.core import streams
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError, UnsupportedError
from mdpnet_env.jax import make
from mdpnet_env.jax.draws import Event
from mdpnet_env.network import PRESETS
from mdpnet_env.wrappers.shaped_envs import shape
from support.link_oracle import linked_network
from support.oracle import chance_of, markov_network, random_network, with_failures, with_own_keys
from support.radio_oracle import radio_network

SLOTS = 150
KEY = jax.random.key(0)
# XLA's older code generator takes half as long. The option is known to be there only in this version.
OLDER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
# These programs run for milliseconds, so optimising them would be nearly all of a test's time.
quickly = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0, **OLDER})


def stream(key, positions):
    """The compiled core's draws, from the published definition of SplitMix64."""
    bits = np.uint64(key) + np.array(positions, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return ((bits ^ bits >> np.uint64(31)) >> np.uint64(11)) / 2**53


def played(network, shaped, **arguments):
    """A run of the compiled core: its first Θ, and each slot's event, luck, action and results."""
    base, model = NetworkEnv(network, start="random", **arguments), dynamics_of(network)
    env, links, rows = shape(base) if shaped else base, len(model.rules.links), []
    observation, info = env.reset(seed=1)
    env.action_space.seed(2)
    theta, key = base.last_outcome.observation[model.layout.queues].copy(), base.get_state()["keys"]
    servers = np.array([one.server for one in model.wires] or range(links)) * (model.source.time == "slotted")
    for now in range(SLOTS):
        state = base.get_state()
        parts, action = base.split(state["observations"]), env.action_space.sample()
        if arguments["actions"] == "multi" and now % 4:
            action[model.rules.servers :] = 0  # So that the delay queues fill.
        channels = state["latents"][:links] * 1.0 if model.hidden else parts["channels"]
        event = Event(parts["arrivals"], channels, parts["renewal"][0] > 0, np.zeros(0))
        luck, before = stream(key, streams.TRANSMISSIONS + now * (servers.max() + 1) + servers), (observation, info)
        observation, reward, _, _, info = env.step(action)
        results = info | {"reward": reward, "observation": before[0], "action_mask": before[1]["action_mask"]}
        rows.append((event, luck, action, results))
    return theta, *jax.tree.map(lambda *leaves: np.array(leaves), *rows)


def assert_the_cores_agree(network, turn):
    """Each turn takes other arguments. Their cycles have no common factor."""
    rewards = ["drift", "penalty", "frame"][: 2 + bool(Network.load(network).renewal_probability)]
    arguments = {"V": 7, "virtual_weight": 0.5, "reward": rewards[turn % 3 % len(rewards)]}
    arguments |= {
        "actions": "scores" if turn % 5 in (1, 3) else "multi",
        "mask": ["feasible", "work-conserving"][turn % 2],
    }
    shaped = turn % 7 in (0, 2, 6)
    theta, events, lucks, actions, expected = played(network, shaped, **arguments)
    env, params = make(network, shaped=shaped, **arguments)

    def slot(state, given):
        following, reward, info = env.advance(state, *given, params)
        seen = {"observation": env.observe(state, params), "action_mask": env.action_mask(state, params)}
        return following, info | seen | {"reward": reward}

    @quickly
    def run(theta, events):
        first, later = jax.tree.map(lambda one: one[0], events), jax.tree.map(lambda one: jnp.roll(one, -1, 0), events)
        return jax.lax.scan(slot, env.begin(first, theta, params), (actions, jnp.asarray(lucks), later))[1]

    found = run(theta, events)
    assert found["observation"].dtype == found["reward"].dtype == np.float32 and found["action"].dtype == np.int32
    for name, own in found.items():
        np.testing.assert_allclose(
            own, expected[name], rtol=1e-4, atol=1e-2 if name == "reward" else 1e-4, err_msg=name
        )


@pytest.mark.parametrize("name", PRESETS)
def test_fed_the_same_events_the_cores_agree_on_a_preset(name):
    assert_the_cores_agree(name, PRESETS.index(name))


KINDS = {
    "servers": lambda seed: with_failures(with_own_keys(random_network(seed, servers=2 + seed % 2), seed), seed, True),
    "chains": lambda seed: markov_network(seed, hidden=True),
    "links": lambda seed: linked_network(seed, hidden=seed % 2 == 0),
    "radio": lambda seed: radio_network(seed, listed=seed % 2),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_and_on_a_random_network(kind, seed):
    assert_the_cores_agree(KINDS[kind](seed), seed)


def runs(env, params, action, count, slots):
    """The observations, rewards, truncations and infos of `count` runs, by run and slot."""

    def run(key):
        def slot(state, key):
            observation, state, reward, _, truncated, info = env.step(key, state, jnp.array(action), params)
            return state, (observation, reward, truncated, info)

        return jax.lax.scan(slot, env.reset(key, params)[1], jax.random.split(key, slots))[1]

    return jax.tree.map(np.asarray, quickly(jax.vmap(run))(jax.random.split(KEY, count)))


def assert_law(counts, law):
    seen, law = np.bincount(np.ravel(counts).astype(int), minlength=np.size(law)), np.ravel(law)
    assert not seen[law == 0].any() and chisquare(seen[law > 0], law[law > 0] * seen.sum()).pvalue > 1e-3


def test_chains_counts_and_renewals_have_their_joint_law():
    chain = {"transitions": [[0.7, 0.3, 0], [0.1, 0.5, 0.4], [0.5, 0, 0.5]], "states": [0, [0.2, 0.8], [0.1, 0.3, 0.6]]}
    network = {"renewal_probability": 0.3, "stability_queues": [{"arrivals": chain, "channel": [0.2, 0, 0.8]}]}
    seen = runs(*make(network, max_episode_steps=3), [0], 20_000, 5)[0]
    for first in (0, 2):  # Within an episode, and from the start of the next.
        counts = (3 * seen[:, first, 0] + seen[:, first + 1, 0]) * 6 + 2 * seen[:, first, 1] + seen[:, first, 2]
        pairs = [chance_of(chain, pair) for pair in np.ndindex(3, 3)]
        assert_law(counts, np.outer(pairs, np.outer([0.2, 0, 0.8], [0.7, 0.3])))


def test_ticks_shared_channels_and_routes_have_their_laws():
    model = dynamics_of("n-model")
    seen = runs(*make("n-model"), [1, 2], 200, 200)[0]
    assert_law(seen[..., :2] @ [1, 2], np.array([2, 1.235, 0.38]) / model.clock_rate)
    links = [{"queue": "a", "success": 0.8, "next": {"b": 0.25}}, {"queue": "b"}]
    network = {"stability_queues": [{"name": "a", "arrivals": 1}, {"name": "b"}]}
    seen, _, _, infos = runs(*make(network | {"servers": [{"channel": 0.5, "links": links}]}), [1], 200, 200)
    assert (seen[..., 2] == seen[..., 3]).all()
    assert_law(infos["costs"] @ [2, 1], [0.3, 0.1, 0.6])  # It left, it went on, or it stayed.


def test_an_episode_ends_by_truncation_and_the_next_starts_as_a_compiled_one_does():
    seen, _, truncated, infos = runs(*make("paper", start="random", max_episode_steps=2), [0, 0], 2000, 3)
    assert (truncated == [False, True, False]).all() and not infos["terminated"].any()
    assert (infos["final_observation"][:, 0] == seen[:, 0]).all() and not seen[:, 1, 9].any()
    assert infos["final_observation"][:, 1, 9].any()
    env = NetworkEnv("paper", start="random")
    starts = np.array([env.reset(seed=seed)[0] for seed in range(2000)])
    assert all(ks_2samp(seen[:, 1, at], starts[:, at], method="asymp").pvalue > 1e-3 for at in (10, 11))


def test_one_compiled_function_runs_networks_at_different_loads():
    network, traces = Network.load({"stability_queues": [{"arrivals": 0.4, "success": 0.5, "holding_cost": 1}]}), []
    env, _ = make(network, reward="penalty")

    @quickly
    @jax.vmap
    def cost(params):
        traces.append(params)

        def slot(state, key):
            return env.step(key, state, jnp.ones(1, int), params.replace(max_steps_in_episode=10**9))[1:3]

        return -jax.lax.scan(slot, env.reset(KEY, params)[1], jax.random.split(KEY, 200_000))[1].mean()

    for rates in ([0.1, 0.2], [0.3, 0.35]):
        found = cost(env.params_for([network.scaled(rate / 0.4) for rate in rates]))
        assert np.asarray(found) == pytest.approx([rate * 0.5 / (0.5 - rate) for rate in rates], rel=0.05)
    assert len(traces) == 1 and not jax.config.jax_enable_x64


def test_what_it_does_not_support_is_refused_by_name(tmp_path):
    (tmp_path / "counts.txt").write_text("0\n1\n1\n")
    traced = {"stability_queues": [{"arrivals": {"trace": str(tmp_path / "counts.txt")}}]}
    for network, words in ((traced, "replays a trace"), (network_as_mdp("paper"), "general MDP")):
        with pytest.raises(UnsupportedError, match=f"The JAX environment .*{words}"):
            make(network)
    with pytest.raises(InputError, match="discrete"):
        make(actions="discrete")
    env, params = make("paper")
    with pytest.raises(InputError, match="same spaces"):
        env.params_for(["fading"])
    with pytest.raises(InputError, match="sizes of chains"):
        env.params_for(["bursty"])
    with pytest.raises(InputError, match=r"shape \(\)"):
        env.step(KEY, env.reset(KEY, params)[1], 0, params)


def test_mdpnet_works_without_jax_and_names_the_extra():
    code = "import sys; sys.modules['jax'] = None; import mdpnet_agents.suite, mdpnet_env.jax"
    assert "needs the jax extra" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


def test_the_example_learns_and_its_steps_are_declared(monkeypatch):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "jax_ppo.py"))
    monkeypatch.setattr(jax, "jit", functools.partial(jax.jit, compiler_options=OLDER))
    task = make_task("diamond", name="short", slots=2000, seeds=4)
    result = run_suite(
        {"mine": example["learner"](1), "rule": "backpressure"}, tasks=[task], steps=400_000, training_seeds=1
    )
    own = result["mine"].tasks["short"]
    assert own.score > result["rule"].tasks["short"].score + 15
    assert (own.steps_used, own.training_cost) == (400_000, None) and "declared, not counted" in result.notes()[0]
