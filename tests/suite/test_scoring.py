"""The suite's score and its intervals, on made-up runs."""

import dataclasses

import numpy as np
import pytest
from scipy.stats import t

from mdpnet_agents.suite import get_task, list_tasks
from mdpnet_agents.suite.results import Played, score_agent
from mdpnet_agents.suite.scoring import score_task
from mdpnet_agents.tasks.frozen import default_set

TASK = dataclasses.replace(get_task("paper-tight"), bound=0.1, excess_prices=(0.5, 0.25))


def runs(drops=0.125, backlog=5, excess=0, repaired=0, task=TASK):
    numbers = {"penalty": drops, "adjusted_penalty": drops, "stability_backlog": backlog, "repaired": repaired}
    limits = np.ones((task.seeds, len(task.excess_prices) - 1))
    return {name: np.broadcast_to(value, task.seeds).tolist() for name, value in numbers.items()} | {
        "limit_cost": (excess * limits).tolist(),
        "limit_size": (1.5 * limits).tolist(),
    }


@pytest.mark.parametrize(
    ("arguments", "score", "note"),
    [
        ({}, 80, None),
        ({"excess": -1, "backlog": 6}, 80, None),
        ({"excess": 0.0149}, 10 / (0.125 + 0.00745), None),
        ({"backlog": 6.059}, 10 / (0.125 + 0.01475), None),
        ({"backlog": [3, 9] * 32}, 80, None),
        ({"excess": 0.03}, 0, "Over the limit max_backlog[queue 0] by 2.0%."),
        ({"backlog": 6.061}, 0, "Over the budget: the mean ΣQ is 6.1, and the budget 6."),
        ({"drops": 0.38}, 10 / 0.38, "Nearly every packet of the delay queues is dropped (95%)"),
        ({"drops": 0.08}, 125, "No policy scores above 100 in the long run"),
        ({"repaired": 0.6}, 80, "Most actions were infeasible and were repaired (60%)"),
    ],
)
def test_the_score_and_its_reason(arguments, score, note):
    result, _ = score_task(TASK, [runs(**arguments)])
    assert result.score == pytest.approx(score)
    assert [one[: len(note)] for one in result.notes] == ([note] if note else [])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("costs", "sizes", "note"),
    [([0, 0], [-1e-17, 1], None), ([0, 0.5], [0, 1], "[queue 1] by 50.0%."), ([0.1, 0], [0, 1], "[queue 0]. Admit")],
)
def test_a_delay_limit_on_a_queue_that_admits_nothing(costs, sizes, note):
    task = get_task("two-flows")
    played = runs(task=task) | {"limit_cost": [costs] * task.seeds, "limit_size": [sizes] * task.seeds}
    result, _ = score_task(task, [played])
    assert note in result.notes[0] if note else result.score > 0 and not result.notes


def test_each_training_seed_is_scored_alone():
    result, _ = score_task(TASK, [runs(0.1, backlog=7), runs(0.125, backlog=1), runs(0.2, backlog=1)])
    assert result.policy_scores == pytest.approx([0, 80, 50]) and result.score == pytest.approx(130 / 3)
    assert result.notes[0].startswith("Policy 1 of 3: Over the budget")


@pytest.mark.parametrize(("policies", "spread"), [(1, 0), (2, 0.004), (3, 0.004), (10, 0.0002)])
def test_the_interval_covers_the_truth(policies, spread):
    draw, covered = np.random.default_rng(policies), 0
    for _ in range(150):
        luck = draw.normal(0, 0.005, 8)
        task = dataclasses.replace(TASK, seeds=8)
        played = [runs(0.125 + luck + draw.normal(0, spread), task=task) for _ in range(policies)]
        low, high = score_task(task, played)[0].ci95
        covered += low <= 80 <= high
    assert 0.91 <= covered / 150 < 1


@pytest.mark.parametrize("seeds", [2, 3, 8, 64])
def test_one_policys_interval_is_students_interval_of_its_drops(seeds):
    task, drops = dataclasses.replace(TASK, seeds=seeds), np.linspace(0.195, 0.205, seeds)
    low, high = score_task(task, [runs(drops, task=task)])[0].ci95
    half = t.ppf(0.975, seeds - 1) * drops.std(ddof=1) / seeds**0.5
    assert [10 / low - 0.2, 0.2 - 10 / high] == pytest.approx([half, half], rel=0.05)


def track(name, scores, **arguments):
    """An agent with these training seeds' scores on each of a track's tasks."""
    played = {
        task.name: Played([runs(100 * task.bound / score, task=task, **arguments) for score in own])
        for task, own in zip(list_tasks(name), scores, strict=True)
    }
    return score_agent("a", default_set(), played)


@pytest.mark.parametrize("second", [[70, 80, 90], [90, 80, 70], [80, 90, 70]])
def test_tasks_that_are_trained_apart_vary_apart(second):
    agent, half = track("tight", [[70, 80, 90], second]), t.ppf(0.975, 2) * 10 / 3**0.5
    assert agent.tracks_ci95["tight"] == pytest.approx([80 - half / 2**0.5, 80 + half / 2**0.5])
    assert agent.tasks["paper-tight"].ci95 == pytest.approx([80 - half, 100])


def test_the_unseen_tasks_vary_together_since_one_policy_plays_them_all():
    half = t.ppf(0.975, 2) * 10 / 3**0.5
    assert track("unseen", [[40, 50, 60]] * 8).tracks_ci95["unseen"] == pytest.approx([50 - half, 50 + half])


def test_at_the_edge_of_the_budget_the_interval_spans_the_scores_that_other_seeds_could_give():
    agent = track("tight", [[80], [90]], backlog=[7.1, 9.1] * 32)
    assert agent.tasks["paper-tight"].ci95 == [0, 0]
    assert agent.tasks["fading-tight"].ci95 == pytest.approx([0, 90])
    assert agent.tracks_ci95["tight"] == pytest.approx([0, 45])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("drops", "high"), [([0, 0.4], 100), ([0.09, 0.1], 100 / 0.95), ([0, 0.01], 2000)])
def test_an_interval_passes_100_only_to_reach_the_score(drops, high):
    task = dataclasses.replace(TASK, seeds=2)
    result, _ = score_task(task, [runs(drops, task=task)])
    assert 0 <= result.ci95[0] < result.score and result.ci95[1] == pytest.approx(high)


def test_runs_without_a_drop_give_no_score():
    task = score_agent("a", default_set(), {"paper-tight": Played([runs(), runs(0)])}).tasks["paper-tight"]
    assert task.score is None and "too short" in task.skipped


def test_a_track_is_the_mean_of_its_tasks_and_the_suite_of_its_tracks():
    scores = {task.name: 50 + place for place, task in enumerate(list_tasks())}
    played = {task.name: Played([runs(100 * task.bound / scores[task.name], task=task)]) for task in list_tasks()}
    agent = score_agent("a", default_set(), played)
    assert agent.tracks == pytest.approx({"classic": 52, "tight": 55.5, "memory": 57.5, "scale": 59.5, "unseen": 64.5})
    assert agent.score == pytest.approx(289 / 5) and agent.ci95 == pytest.approx([289 / 5] * 2)
    for without in (
        played | {"city": Played(skipped="No.")},
        {name: played[name] for name in scores if name != "city"},
    ):
        agent = score_agent("a", default_set(), without)
        assert (agent.score, agent.tracks["scale"], agent.tracks["tight"]) == (None, None, pytest.approx(55.5))
