"""The script that publishes scores, on a copy of the docs."""

import csv
import json
import runpy
import shutil

import pytest

from mdpnet_agents.suite import list_tasks
from mdpnet_agents.suite.results import FORMAT
from mdpnet_agents.tasks.runs import BY_LIMIT, GROWTH
from support import ROOT


def runs_costing(task, times):
    costs, queues = [times * one for one in task.reference_costs], len(task.network.stability_queues)
    runs = dict.fromkeys(("penalty", "adjusted_penalty", "stability_backlog"), costs) | {"repaired": [0] * task.seeds}
    return runs | dict.fromkeys(BY_LIMIT, [[]] * task.seeds) | dict.fromkeys(GROWTH, [[0] * (1 + queues)] * task.seeds)


def published(tmp_path, suite, agent, steps, tasks):
    """Publish one row. Returns a function that gives a file's lines before and after."""
    docs = shutil.copytree(ROOT / "docs", tmp_path / "docs")
    script = shutil.copytree(ROOT / "scripts", tmp_path / "scripts") / "suite_leaderboard.py"
    row = {"name": agent, "version": "0", "told": "structure", "steps": steps, "tasks": tasks}
    (folder := tmp_path / suite / f"{agent}@{steps}").mkdir(parents=True)
    stored = {"mdpnet_suite": FORMAT, "suite": suite, "suite_version": 1, "agents": [row]}
    (folder / "results.json").write_text(json.dumps(stored))
    runpy.run_path(str(script))["publish"](tmp_path)
    return lambda name: [(one / name).read_text(encoding="utf-8").splitlines() for one in (ROOT / "docs", docs)]


def test_a_task_that_no_row_played_keeps_its_best_known_score(tmp_path):
    tasks = {task.name: {"runs": [], "notes": [], "skipped": "Too large."} for task in list_tasks()}
    before, after = published(tmp_path, "drops", "mine", 7, tasks)("figures/drops-bounds.csv")
    assert before == after


@pytest.mark.parametrize(("steps", "largest"), [(7, False), (10**9, True)])
def test_a_lone_budget_joins_its_curve_and_leads_only_if_it_is_the_largest(tmp_path, steps, largest):
    tasks = {
        task.name: {"runs": [runs_costing(task, 1.25)], "notes": [], "skipped": None}
        for task in list_tasks(suite="holding")
    }
    both = published(tmp_path, "holding", "link-ppo", steps, tasks)
    before, after = both("figures/holding-curves.csv")
    (added,) = csv.reader({*after} - {*before})
    assert {*before} < {*after} and added[0] == f"link-ppo, {steps:,} steps" and added[2].startswith("80.0")
    before, after = both("leaderboard.md")
    changed = [line for line in after if line not in before]
    assert len(after) == len(before) and len(changed) == 2 * largest
    assert all(line.startswith(f"| `link-ppo`, {steps:,} steps |") and "| 80.0 " in line for line in changed)
    before, after = both("figures/holding-seeds.csv")
    assert (before != after) == largest
