"""The advice in the errors of the solvers and the built-in agents works when it is followed."""

import pickle
import re

import pytest

from mdpnet_agents import InfeasibleError, make_agent, optimum
from mdpnet_agents.registry import builtin
from mdpnet_agents.solvers.frames import network_problem, problem, schedules
from mdpnet_agents.ssp import solvers
from mdpnet_env import MDP, Network, NetworkEnv
from mdpnet_env.errors import InputError, TooLargeError
from support.oracle import PAPER


def video(count, stable=3, **keys):
    delayed = {"arrivals": 0.3 / count, "channel": 0.5, "max_backlog": 1.5, "count": count}
    stability = {"arrivals": 0.6 / stable, "channel": 0.5, "count": stable}
    return Network.load(PAPER | {"delay_queues": [delayed], "stability_queues": [stability]} | keys)


def use(name, network, slots):
    """Run an agent for some slots, or a solver for that many steps."""
    env = NetworkEnv(network, actions="multi", strict=True)
    if name not in builtin.AGENTS:
        solve = solvers.sampled_value_iteration if name == "sampled" else solvers.value_iteration
        solve(network, [1] * len(env.cost_names), max_iterations=slots)
        return
    agent, (observation, _) = make_agent(name, env), env.reset(seed=0)
    for _ in range(slots):
        observation = env.step(agent.predict(observation)[0])[0]


def advice_of(name, network):
    """The (name, buffer) of everything that the refusal of an agent advises."""
    with pytest.raises(TooLargeError) as caught:
        make_agent(name, network)
    error, advised = pickle.loads(pickle.dumps(caught.value)), []
    assert str(error).endswith(error.advice)
    for sentence in error.advice.split(". "):
        buffer = int(found[1]) if (found := re.search(r"buffer = (\d+)", sentence)) else network.buffer
        names = {*re.findall(r"[\w-]+", sentence)} & {*builtin.AGENTS, "sampled", "value_iteration"}
        advised += [(name, buffer) for name in names]
    return dict(advised)


@pytest.mark.parametrize(
    ("module", "maximum", "value", "network", "fitting"),
    [
        (network_problem, "MAX_STATES", 30, video(2), set()),
        (network_problem, "MAX_CELLS", 900, video(3), set()),
        (network_problem, "MAX_BACKUP", 121 * 4 * 60, video(2, servers=2), {"ssp", "ssp-empirical", "sampled"}),
        (problem, "MAX_ELIMINATION", 2000, video(2), {"ssp", "sampled", "value_iteration"}),
        (schedules, "MAX_SCHEDULES", 3, video(1, servers=2, conflicts=[[0, 1]]), None),
    ],
)
def test_each_maximum_advises_what_fits_and_no_less(monkeypatch, module, maximum, value, network, fitting):
    monkeypatch.setattr(module, maximum, value)
    advised = advice_of("ssp-exact", network)
    tabular = {"ssp", "ssp-empirical", "ssp-exact", "anchored", "sampled", "value_iteration"}
    assert "backlog-weight" in advised and ("max-weight" in advised) == (fitting is not None)
    assert {name for name in tabular if advised.get(name) == network.buffer} == (fitting or set())
    for name, buffer in advised.items():
        use(name, network.replace(buffer=buffer), 3)
    for name in tabular:
        if (refused := advised.get(name, 0) + 1) <= network.buffer:
            with pytest.raises(TooLargeError):
                use(name, network.replace(buffer=refused), 0)


def test_eight_video_queues_on_two_servers():
    network = video(8, stable=4, servers=2)
    advised = advice_of("anchored", network)
    assert "anchored" not in advised and advised["ssp"] == 3 and advised["backlog-weight"] == 10
    for name, buffer in advised.items():
        if name in builtin.AGENTS:
            use(name, network.replace(buffer=buffer), 3 * (buffer == 10))


def test_too_many_schedules_for_max_weight():
    network = video(2, stable=60, servers=8, conflicts=[[queue, queue + 1] for queue in range(60)])
    advised = advice_of("max-weight", network)
    assert "max-weight" not in advised and len(advised) >= 2
    for name in advised:
        use(name, network, 20)


def test_a_network_with_too_many_flat_actions_gets_an_agent_for_multi_actions():
    env = NetworkEnv(video(32), actions="multi", strict=True)
    for name in advice_of("ssp", video(32)):
        agent = make_agent(name, video(32))
        assert agent.action_space == env.action_space
        env.step(agent.predict(env.reset(seed=0)[0])[0])


def test_scores_are_refused_in_favour_of_multi_actions():
    with pytest.raises(InputError, match="Make the environment with") as caught:
        make_agent("priority", NetworkEnv("paper", actions="scores"))
    env = NetworkEnv("paper", actions=re.findall(r'actions="(\w+)"', str(caught.value))[-1])
    assert make_agent("priority", env).predict(env.reset(seed=0)[0])[0] in env.action_space


def test_a_general_mdp_is_sent_to_the_agents_and_solvers_that_take_it(monkeypatch):
    ring = MDP(states=9, events=[1], actions=2, renewal_probability=0.1, transition=lambda state, event, action: (state + action) % 9, penalty=lambda state, *_: state)  # fmt: skip # noqa: E501
    with pytest.raises(InputError, match=r"general MDP\. Use ") as caught:
        make_agent("anchored", ring)
    for name in str(caught.value).rstrip(".").partition("Use ")[2].split(", "):
        use(name, ring, 2)
    monkeypatch.setattr(problem, "MAX_ELIMINATION", 10)
    with pytest.raises(TooLargeError, match="Use ssp or value_iteration"):
        make_agent("ssp-exact", ring)
    for name in ("ssp", "value_iteration"):
        use(name, ring, 2)


def test_a_model_can_be_derived_as_advised():
    with pytest.raises(InputError, match=r"network\.scaled or network\.replace"):
        make_agent("ssp", "paper", model="fading")
    for model in (Network.load("paper").scaled(0.5), Network.load("paper").replace(renewal_probability=0.5)):
        assert make_agent("ssp", "paper", model=model).dynamics.source == model


def test_lower_arrivals_cure_an_infeasible_network():
    with pytest.raises(InfeasibleError, match="Lower the arrivals"):
        optimum(Network.load("paper").scaled(1.5))
    assert optimum(Network.load("paper").scaled(1.4)).slack > 0
