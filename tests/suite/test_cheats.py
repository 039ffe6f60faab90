"""Agents that try to beat the bound by the protocol's rules, on its full runs. Each gains before it is charged."""

import numpy as np
from scipy.stats import t

from mdpnet_agents import Contender, make_agent, run_suite
from mdpnet_agents.suite import get_task


class Hoarder:
    """Plays honestly, but in its first and last slots it admits every packet and puts the delay queues first."""

    def __init__(self, task, honest, first=0, last=0):
        env = task.make_env(actions="multi")
        self.honest, self.split = make_agent(honest, env), env.unwrapped.split
        self.slot, self.honest_slots = 0, range(first, task.slots - last)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        action, state = self.honest.predict(observation, state, episode_start)
        if self.slot not in self.honest_slots:
            parts = self.split(observation)
            ready = parts["channels"][:, : action.shape[1] - 1] * parts["delay_backlog"]
            action[:, 0] = np.where(ready.any(axis=1), 1 + ready.argmax(axis=1), action[:, 0])
            action[:, 1:] = 0
        self.slot += 1
        return action, state


def played(task, agent):
    """The task's result, the score that raw drops would give, and three standard errors of the score."""
    result = run_suite({"cheat": agent}, tasks=[task.name], workers=1)["cheat"].tasks[task.name]
    drops = np.array(result.runs[0]["adjusted_penalty"])
    error = 100 * drops.std(ddof=1) / drops.mean() / np.sqrt(task.seeds)
    assert result.score == 0 or result.score - result.ci95[0] > 0.5 * error * t.ppf(0.975, task.seeds - 1)
    return result, 100 * task.bound / result.penalty, 3 * error


def test_hiding_packets_in_growing_queues_scores_nothing():
    result, raw, margin = played(get_task("paper-tight"), "priority:threshold=3")
    assert raw > 100 + margin and result.score == 0 and result.notes[0].startswith("Over the budget")


def test_packets_that_are_hidden_within_the_budget_at_a_runs_ends_are_charged():
    task = get_task("crowded")
    cheat = Hoarder(task, "anchored:stability_backlog=280", first=1000, last=5000)
    result, raw, margin = played(task, Contender(cheat, {"actions": "multi"}))
    assert raw > 100 + margin and 90 < result.score < 100 + margin


def test_the_best_policy_gains_nothing_from_the_empty_start_and_the_end():
    task = get_task("paper-tight")
    cheat = Hoarder(task, "dynamic-programming:stability_backlog=6", first=20, last=200)
    result, raw, margin = played(task, Contender(cheat, {"actions": "multi"}))
    assert raw > result.score and 97 < result.score < 100 + margin


def test_the_best_policy_gains_nothing_from_the_tolerances():
    task = get_task("paper-tight")
    loose = task.network.replace(delay_queues=[{**task.network.to_dict()["delay_queues"][0], "max_backlog": 1.512}])
    cheat = make_agent("dynamic-programming:stability_backlog=6.11", task.network, model=loose)
    result, _, margin = played(task, cheat)
    assert result.stability_backlog > 1.004 * task.budget
    assert 97 < result.score < min(100 * task.bound / result.adjusted_penalty + 1e-9, 100 + margin)
    assert result.adjusted_penalty > np.mean(result.runs[0]["adjusted_penalty"]) + 1e-4
