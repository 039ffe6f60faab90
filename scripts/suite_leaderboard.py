"""Tunes the built-in agents for the suite, scores them, and rewrites the tables of docs/leaderboard.md.

Usage: python scripts/suite_leaderboard.py tune [AGENT ...]   sets each agent's trade-off on unreserved seeds
       python scripts/suite_leaderboard.py score [FOLDER]     scores all, resuming in FOLDER (runs/leaderboard)
"""

import json
import re
import sys
from pathlib import Path

import numpy as np

from mdpnet_agents.policies.learners import LEARNERS
from mdpnet_agents.registry.builtin import AGENTS
from mdpnet_agents.reports import plotting
from mdpnet_agents.suite import list_tasks, report, run_suite, task_jobs
from mdpnet_agents.suite.results import score_cells, score_columns
from mdpnet_agents.suite.scoring import charged
from mdpnet_agents.tasks import TOLERANCE
from mdpnet_agents.tasks.frozen import BASELINES
from mdpnet_agents.tasks.runs import evaluation_of
from mdpnet_agents.utils.tables import markdown

PAGE = Path(__file__).parents[1] / "docs" / "leaderboard.md"
HOLDING = ("backpressure", "c-mu", "tuned-backpressure", "reference")  # They ignore the limits.
TUNING_SHARE = 8  # A trial has one seed for this many scored ones, and four at least.


def plays(name, task):
    """An agent with a joint table cannot finish the large tracks, and would take hours on the one task that it fits."""
    joint = "hidden" not in AGENTS[name].support.handles or name == "dynamic-programming"
    return not (joint and task.track in ("scale", "unseen"))


class Trials:
    """Runs of one agent on one task, on seeds from 0 up, at each value of its trade-off that is asked for."""

    def __init__(self, name, task):
        self.name, self.task, self.scores = name, task, {}
        self.evaluation = evaluation_of(task, True, seeds=range(max(task.seeds // TUNING_SHARE, 4)))

    def backlog(self, value):
        """The mean ΣQ, plus two standard errors of its difference from the scored runs'. None if it cannot run."""
        value = float(f"{value:.4g}")
        played = task_jobs.play(f"{self.name}:{AGENTS[self.name].tradeoff}={value:g}", self.evaluation, workers=None)
        if "skipped" in played:
            return None
        runs = {name: np.array(values) for name, values in played["runs"][0].items()}
        spread = runs["stability_backlog"].std(ddof=1) * (1 / len(runs["penalty"]) + 1 / self.task.seeds) ** 0.5
        backlog = runs["stability_backlog"].mean() + 2 * spread
        score = float(charged(self.task, {name: values.mean(axis=0) for name, values in runs.items()})[1])
        self.scores[value] = score if backlog <= (1 + TOLERANCE) * self.task.budget else 0.0
        return backlog


def tune(name, task):
    """The value with the best score among those that keep the budget, or None if there is none."""
    trials, option = Trials(name, task), AGENTS[name].tradeoff
    if option == "threshold":
        for threshold in range(1, task.network.buffer + 1):
            if trials.backlog(threshold) is None or not trials.scores[threshold]:
                break
    elif option == "V":  # ΣQ grows with V, so bisect on a log scale for the largest V within the budget.
        low, high = 0.3, 1000
        for _ in range(6):
            if (backlog := trials.backlog(middle := (low * high) ** 0.5)) is None:
                break
            low, high = (middle, high) if backlog <= task.budget else (low, middle)
    else:
        aim = task.budget
        for _ in range(4):
            backlog = trials.backlog(aim)
            if backlog is None or (backlog <= (1 + TOLERANCE) * task.budget and backlog >= 0.97 * aim):
                break
            if backlog < task.budget:
                break  # It has no use for more.
            aim *= max(0.995 * task.budget / backlog, 0.6)
    best = max(trials.scores, key=trials.scores.get, default=None)
    return best if best is not None and trials.scores[best] else None


def store(key, value):
    stored = json.loads(BASELINES.read_text(encoding="utf-8"))
    stored[key] = dict(sorted((stored[key] | value).items()))
    BASELINES.write_text(json.dumps(stored, indent=1) + "\n", encoding="utf-8")


def tune_all(*names):
    for name in names or [name for name, entry in AGENTS.items() if entry.tradeoff and name not in LEARNERS]:
        found = {}
        for task in (task for task in list_tasks() if plays(name, task)):
            found[task.name] = tune(name, task)
            print(name, task.name, found[task.name], flush=True)
        store("settings", {name: {task: value for task, value in found.items() if value is not None}})


def score(folder="runs/leaderboard"):
    agents = {
        name: lambda task, name=name: name if plays(name, task) else None for name in AGENTS if name not in HOLDING
    }
    agents |= {path.stem: path for path in sorted(PAGE.parent.glob("submissions/*.json"))}
    publish(run_suite(agents, out=folder, progress=True), folder)


def seed_cells(result):
    learners = [agent for agent in result if agent.name in LEARNERS and LEARNERS[agent.name].priced]

    def scores(agent, task):
        return ", ".join(f"{score:.1f}" for score in agent.tasks[task.name].policy_scores) or "-"

    rows = [[f"`{task.name}`", *(scores(agent, task) for agent in learners)] for task in result.tasks]
    return [["task", *(f"`{agent.name}`" for agent in learners)], *rows]


def publish(result, folder):
    best = {}
    for task in result.tasks:
        leader = max(result, key=lambda agent, name=task.name: agent.tasks[name].score or 0)
        best[task.name] = {"score": round(leader.tasks[task.name].score, 1), "agent": leader.name}
    store("best", best)
    report.write(result, Path(folder))

    def named(cells):
        return [cells[0], *([f"`{row[0]}`" if row[0] in AGENTS else row[0], *row[1:]] for row in cells[1:])]

    columns = score_columns(result.agents, tracks=False)
    cells = named(score_cells(result.agents, {name: [(one, None) for one, _ in columns[name]] for name in columns}))
    halves = [[row[:12] for row in cells], [row[:1] + row[12:] for row in cells]]
    parts = {
        "tracks": markdown(named(result.track_cells()), words=1),
        "tasks": "\n\n".join(markdown([row for row in half if {*row[1:]} != {"-"}], words=1) for half in halves),
        "seeds": markdown(seed_cells(result), words=1),
        "bounds": markdown(report.bound_cells(result), words=4),
    }
    page = PAGE.read_text(encoding="utf-8")
    for name, table in parts.items():
        page = re.sub(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", f"\n{table}\n\n", page, count=1, flags=re.DOTALL)
    PAGE.write_text(page, encoding="utf-8")
    PAGE.with_suffix(".png").write_bytes(plotting.encode(report.draw(result), "png"))


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ("tune", "score"):
        sys.exit(__doc__)
    {"tune": tune_all, "score": score}[sys.argv[1]](*sys.argv[2:])
