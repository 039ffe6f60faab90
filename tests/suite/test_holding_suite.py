"""The holding suite, and tasks of one's own that are scored like it."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from mdpnet_agents import Contender, make_agent, record, run_suite
from mdpnet_agents.policies.reference import method_of
from mdpnet_agents.suite import get_task, list_tasks, make_task
from mdpnet_agents.suite.scoring import score_task
from mdpnet_agents.tasks.runs import evaluation_of, runs_of
from mdpnet_env import Network
from mdpnet_env.errors import InputError
from support import FIXTURES

TASKS = list_tasks(suite="holding")


def test_the_suites_share_no_name_and_drops_is_the_default():
    drops = list_tasks()
    assert (len(drops), len(TASKS), {task.track for task in TASKS}) == (19, 10, {"solved", "wireless", "lines"})
    assert not {name for task in drops for name in (task.name, task.track)} & {task.name for task in TASKS}
    assert list_tasks("wireless") == [get_task("downlink"), get_task("mesh")]
    with pytest.raises(InputError, match="Unknown track 'solved'"):
        list_tasks("solved", suite="drops")


@pytest.mark.parametrize("task", TASKS, ids=lambda task: task.name)
def test_the_frozen_costs_are_the_references(task):
    runs = runs_of(Contender(make_agent("reference", task.network)), evaluation_of(task, True, seeds=2), None, None)
    # A power's last bit may differ between C libraries, and then so may a run.
    exact = task.track == "solved"
    assert runs["penalty"] == pytest.approx(task.reference_costs[:2], rel=1e-9 if exact else 0.3)
    assert len(task.reference_costs) == task.seeds and task.network == Network.load(task.name)
    assert task.method == method_of(make_agent("reference", task.network))
    assert (task.method == "dynamic-programming") == exact


def test_a_score_is_the_ratio_of_costs_after_the_first_fifth():
    task = make_task("criss-cross", slots=500, seeds=3)
    costs = [
        [record(name, "criss-cross", slots=500, seed=10**9 + seed).penalties[100:].mean() for seed in range(3)]
        for name in ("reference", "backpressure")
    ]
    own = run_suite("backpressure", tasks=task, workers=1)["backpressure"].tasks["criss-cross"]
    assert task.reference_costs == pytest.approx(costs[0]) and own.runs[0]["penalty"] == pytest.approx(costs[1])
    assert own.score == pytest.approx(100 * np.mean(costs[0]) / np.mean(costs[1]))


def test_the_command_writes_resumes_and_reads_its_results(mdpnet):
    line = "suite reference backpressure c-mu --suite holding --tasks uneven,diamond --out out --workers 1"
    printed = mdpnet(line)
    stored = json.loads(Path("out/results.json").read_text())
    scores = {agent["name"]: agent["tasks"]["diamond"] for agent in stored["agents"]}
    assert (scores["reference"]["score"], *scores["reference"]["ci95"]) == pytest.approx([100] * 3)
    assert scores["backpressure"]["score"] == pytest.approx(100 * 6.857 / 11.14, abs=1)
    assert scores["c-mu"]["score"] == 0 and "Unstable" in scores["c-mu"]["notes"][0]
    texts = [printed, *(Path("out", name).read_text() for name in ("table.md", "table.tex"))]
    assert all("reference" in text and "drops" not in text and "bound" not in text for text in texts)
    assert Path("out/scores.pdf").exists() and "<h2>References</h2>" in Path("out/report.html").read_text()
    assert run_suite(["reference", "c-mu"], tasks="uneven,diamond", out="out", workers=1).ran == 0
    mdpnet(line)
    assert mdpnet("suite out --suite holding --tasks uneven,diamond") == printed
    assert "scores on 'holding' tasks" in mdpnet("suite out", code=2)
    assert "scores on 'drops' tasks" in mdpnet(f"suite {FIXTURES / 'suite-1'} --suite holding", code=2)


def made_up(task, ratio, noise=0.0):
    costs = np.multiply(task.reference_costs, ratio + noise * np.resize([1, -1], task.seeds))
    flat = np.zeros((task.seeds, 1 + len(task.network.stability_queues)))
    runs = dict.fromkeys(("penalty", "adjusted_penalty", "stability_backlog"), costs) | {"repaired": 0 * costs}
    return runs | {"limit_cost": flat[:, :0], "limit_size": flat[:, :0], "growth": flat, "growth_variance": flat + 1}


def test_a_record_passes_100_by_more_than_its_interval():
    task = get_task("mesh")
    clear, unclear = (score_task(task, [made_up(task, 0.9, noise)])[0] for noise in (0.01, 0.5))
    assert 100 < clear.ci95[0] < 100 / 0.9 < clear.ci95[1] and "a new record" in clear.notes[0]
    assert unclear.ci95[0] < 100 < unclear.score and not unclear.notes


def test_one_queue_that_grows_at_the_level_of_one_in_a_thousand_scores_0():
    task = get_task("uneven")
    for errors, score in ((3.2, 100), (3.9, 0)):  # The threshold is Student's 1 − 0.00025 quantile: 3.56.
        runs = made_up(task, 1)
        runs["growth"] = runs["growth"] + [0, 0, errors / (10 * task.seeds) ** 0.5]
        assert score_task(task, [runs])[0].score == pytest.approx(score)


def test_an_agent_that_knows_the_end_gains_little_and_one_that_starves_a_queue_scores_0():
    task = get_task("uneven")
    task = dataclasses.replace(task, seeds=4, reference_costs=task.reference_costs[:4])

    def finisher():
        agents, slots = [make_agent(name, "uneven") for name in ("reference", "c-mu")], iter(range(task.slots))
        return lambda observations: agents[next(slots) >= task.slots - 20].predict(observations)[0]

    def starver(observations):
        return np.ones(len(observations), dtype=int)

    late, starving = (
        score_task(task, [runs_of(Contender(agent, batched=True), evaluation_of(task, True), None, None)])[0]
        for agent in (finisher, starver)
    )
    assert late.score == pytest.approx(100, abs=0.1) and starving.score == 0


def test_a_task_of_ones_own_needs_no_budget_and_may_be_called_mesh(mdpnet):
    task = make_task("mesh", slots=1000, seeds=2)
    assert (task.name, task.track, task.method, task.budget) == ("mesh", "custom", "link-ppo", None)
    assert run_suite("reference", tasks=task, workers=1).agents[0].tracks["custom"] == pytest.approx(100)
    assert "backpressure" in mdpnet("suite --network uneven --workers 1")
    for arguments, message in ((("uneven", 5), "takes no budget"), (("paper",), "needs a budget")):
        with pytest.raises(InputError, match=message):
            make_task(*arguments)
    with pytest.raises(InputError, match="No policy is stable"):
        make_task(Network.load("n-model").scaled(2))
    with pytest.raises(InputError, match="Run each kind by itself"):
        run_suite("c-mu", tasks=task, suite="drops")


def test_its_training_environments_have_no_budget_among_their_costs():
    task = get_task("diamond")
    for env in (task.make_env(), task.make_vec(2)):
        env.reset(seed=0)
        assert env.step(env.action_space.sample())[4]["costs"].shape[-1] == len(env.cost_names) == 3


def test_validation_plays_each_tasks_own_reference():
    result = run_suite("reference", tracks="wireless,lines", validate=True, slots=500, seeds=2, workers=1)
    assert [one.score for one in result["reference"].tasks.values()] == pytest.approx([100] * 5)
