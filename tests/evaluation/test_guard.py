"""`keep_limits`, on every road that an agent can take."""

from pathlib import Path

import numpy as np
import pytest

from mdpnet_agents import Contender, evaluate, make_agent, record, run_suite
from mdpnet_agents.registry.names import unguarded
from mdpnet_agents.suite import make_task
from mdpnet_env import NetworkEnv, branch, network_as_mdp
from mdpnet_env.errors import InputError

RUNS = {"slots": 20_000, "seeds": 3}


def neglectful(observations):
    """On `paper`'s kind: serves the longest stability queue whose channel is on, and admits everything."""
    worth = observations[:, 5:8] * (observations[:, -3:] + observations[:, 1:4])
    picks = np.where(worth.max(axis=1) > 1, 2 + worth.argmax(axis=1), 1)
    return np.column_stack([picks, 0 * picks])


@pytest.mark.parametrize("network", ["paper", "delay"])
def test_it_brings_a_policy_within_its_limit_and_little_further(network):
    loose, kept = (
        evaluate(Contender(neglectful, {"actions": "multi"}, batched=True, keep_limits=flag), network, **RUNS)
        for flag in (False, True)
    )
    used = [row.delay[0] / 3 if network == "delay" else row.delay_backlog[0] / 1.5 for row in (loose, kept)]
    assert used[0] > 1.5 and 0.95 < used[1] < 1.01
    assert "played under keep_limits" in kept.notes[-1] and not any("keep_limits" in note for note in loose.notes)


def test_compiled_single_and_vector_runs_and_every_form_of_action_agree():
    def single(env):
        agent = make_agent("priority:threshold=9", env)
        return lambda observation: agent.predict(observation)[0]

    agents = [
        Contender(single, {"actions": form}, batched=batched, keep_limits=True)
        for form in ("discrete", "multi")
        for batched in (False, True)
    ]
    first, *others = (
        evaluate(one, "fading", slots=2000, seeds=2) for one in ("priority:keep_limits=true,threshold=9", *agents)
    )
    assert {(one.penalty, one.stability_backlog) for one in others} == {(first.penalty, first.stability_backlog)}
    assert {one.notes[-1].partition("which")[2] for one in others} == {first.notes[-1].partition("which")[2]}


def test_the_share_is_that_of_the_actions_that_were_changed():
    def agent(observation):
        return neglectful(observation[None])[0]

    policy = Contender(agent, {"actions": "multi"}, keep_limits=True)
    note = evaluate(policy, slots=100_000, seeds=[0]).notes[-1]
    run = record(policy, slots=100_000, seed=0)
    assert f"overrode {np.mean(run.actions[:, 1] > 0):.1%}" in note and run.actions[:, 1].any()


def test_it_keeps_a_budget_and_the_tables_say_so(tmp_path):
    task = make_task("paper", 30, slots=50_000, seeds=4)
    agents = {"loose": "priority", "kept": "priority:keep_limits=true"}
    result = run_suite(agents, tasks=task, out=tmp_path, workers=1)
    loose, kept = (result[name].tasks[task.name] for name in agents)
    assert (loose.score, loose.overridden) == (0, None) and loose.stability_backlog > 100
    made = run_suite(make_agent("priority", "paper", keep_limits=True), tasks=task, workers=1).agents[0]
    assert made.tasks[task.name].runs == kept.runs
    assert kept.score > 30 and 0.9 < kept.limit_use["budget"] < 1.01 and 0 < kept.overridden < 1
    for text in (str(result), *((tmp_path / name).read_text() for name in ("report.html", "table.md", "table.tex"))):
        assert "kept (keep" in text and f"{100 * kept.overridden:.1f}" in text


def test_an_agent_that_is_made_has_it_too():
    env = NetworkEnv("paper")
    agent, (observation, _), held = make_agent("random", env, keep_limits=True), env.reset(seed=0), []
    for _ in range(20_000):
        observation = env.step(agent.predict(observation)[0])[0]
        held.append(env.split(observation)["delay_backlog"][0])
    assert np.mean(held[10_000:]) < 1.55


def test_a_study_and_a_frontier_take_it_and_a_planners_copy_does_not(mdpnet):
    Path("s.toml").write_text(
        'networks = ["paper"]\nslots = 200\nseeds = 2\n[[agents]]\nagent = "random"\nkeep_limits = true\n'
    )
    mdpnet("sweep s.toml --out out --workers 1")
    assert "under keep_limits, which overrode" in Path("out/results.csv").read_text()
    printed = mdpnet("frontier priority:keep_limits=true --slots 200 --seeds 2 --budgets 0 --out f.png")
    assert "keep_limits=true,threshold=2" in printed + Path("f.csv").read_text()

    def planner(env):
        return lambda observation: int(type(branch(env)) is not NetworkEnv) * 99

    evaluate(Contender(planner, keep_limits=True), slots=2, seeds=1)  # 99 would be refused.


def test_names_and_bad_input():
    assert unguarded("mine:learn:keep_limits=true") == ("mine:learn", True)
    assert unguarded("a.zip:stack=2, keep-limits=false,V=3") == ("a.zip:stack=2,V=3", False)
    with pytest.raises(InputError, match="keep_limits must be"):
        evaluate("index:keep_limits=perhaps", slots=10)
    small = {"renewal_probability": 0.1, "buffer": 1, "delay_queues": [{"arrivals": 0.5}]}
    with pytest.raises(InputError, match="general MDP"):
        evaluate("ssp:keep_limits=true", network_as_mdp(small), slots=10)
    with pytest.raises(InputError, match="outside the action space"):
        evaluate(Contender(lambda _: np.array([9, 0]), {"actions": "multi"}, keep_limits=True), slots=10)
