"""A key that is added to the description, and nowhere else, changes the fingerprint and is refused by name."""

import pickle

import pytest

from mdpnet_agents import compare, evaluate, frame_regret, lower_bound, make_agent, optimum
from mdpnet_agents.limit import drop_limit
from mdpnet_agents.policies.learners import LEARNERS
from mdpnet_agents.registry.builtin import AGENTS
from mdpnet_agents.solvers.bounds.joint import solve_joint
from mdpnet_agents.solvers.bounds.relaxed import solve_relaxed
from mdpnet_agents.ssp import bounds, solvers
from mdpnet_agents.suite import make_task
from mdpnet_env import Network, network_as_mdp
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import UnsupportedError
from mdpnet_env.network import DelayQueue, Queue
from mdpnet_env.network.spec import fingerprint
from support.oracle import PAPER


class NewDelayQueue(DelayQueue):
    colour: float = 0.0


class NewQueue(Queue):
    colour: float = 0.0


class NewNetwork(Network):
    colour: float = 0.0
    delay_queues: tuple[NewDelayQueue, ...] = ()
    stability_queues: tuple[NewQueue, ...] = ()


def coloured(place, colour=1.0):
    if place == "the network":
        return NewNetwork(**PAPER, colour=colour)
    kind = place.removesuffix("[0]")
    return NewNetwork(**PAPER | {kind: [PAPER[kind][0] | {"colour": colour}]})


PLACES = ["the network", "delay_queues[0]", "stability_queues[0]"]
SOLVERS = {
    "optimum": optimum,
    "lower_bound": lower_bound,
    "with a budget": lambda network: lower_bound(network, 30),
    "joint": lambda network: solve_joint(dynamics_of(network)),
    "relaxed": lambda network: solve_relaxed(dynamics_of(network)),
    "drop_limit": lambda network: drop_limit(network, 5),
    "bounds": bounds.bounds,
    "policy_iteration": lambda network: solvers.policy_iteration(network, [1] * 4),
    "robbins_monro": lambda network: solvers.robbins_monro(network, [1] * 4),
    "frame_regret": lambda network: frame_regret(lambda _: 0, [1] * 4, network),
    "network_as_mdp": network_as_mdp,
    "make_task": lambda network: make_task(network, 30),
    "compare": lambda network: compare(None, network),
    **{name: lambda network, name=name: make_agent(name, network) for name in AGENTS},
    **{
        f"train {name}": lambda one, name=name: LEARNERS[name].check_network(name, dynamics_of(one))
        for name in LEARNERS
    },
}


def test_the_key_counts_in_the_fingerprint_unless_it_is_at_its_default():
    paper = fingerprint(Network.load(PAPER))
    assert {fingerprint(coloured(place, 0.0)) for place in PLACES} == {paper}
    assert len({paper, *(fingerprint(coloured(place, colour)) for place in PLACES for colour in (1.0, 2.0))}) == 7


def test_a_pickle_from_before_the_key_loads_with_its_default():
    old = coloured("the network", 0.0)
    for table in (old, *old.delay_queues, *old.stability_queues):
        del table.__dict__["colour"]
    assert pickle.loads(pickle.dumps(old)) == coloured("the network", 0.0)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", SOLVERS)
def test_everything_built_in_refuses_the_key_by_name(name, place):
    lower_bound(PAPER)  # The answer for the network without the key is in every cache.
    with pytest.raises(UnsupportedError) as caught:
        SOLVERS[name](coloured(place))
    assert f"does not support colour ({place})" in str(caught.value)


def test_an_agent_of_ones_own_is_scored_with_no_bound():
    row = evaluate(lambda _: 0, coloured("the network"), slots=10, seeds=1)
    assert row.gap is None and "does not support colour" in row.notes[0]


def test_a_refusal_names_the_agents_that_work():
    network = PAPER | {"delay_queues": [PAPER["delay_queues"][0] | {"drop_cost": 2}]}
    with pytest.raises(UnsupportedError, match=r"^learned-index does not support drop_cost \(delay_q") as caught:
        make_agent("learned-index", network)
    advised = str(caught.value).partition("Use ")[2].removesuffix(".").split(", ")
    assert "index" in advised and not any(AGENTS[name].support.refusal(dynamics_of(network)) for name in advised)
