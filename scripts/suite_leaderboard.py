"""Tunes the built-in agents for the suites, scores them, and rewrites the tables and pictures of docs/leaderboard.md.

Usage: python scripts/suite_leaderboard.py STEP [...]

  tune [AGENT ...]           sets each agent's trade-off on unreserved seeds
  score [FOLDER [AGENT ...]] scores the finished agents, resuming in FOLDER (runs/leaderboard)
  learn [FOLDER]             trains and scores the learners at each budget, which takes hours
  publish [FOLDER]           writes the page and its CSV files. A row stays as it is if FOLDER lacks its agent
"""

import csv
import dataclasses
import json
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np

from mdpnet_agents.policies.learners import LEARNERS
from mdpnet_agents.registry.builtin import AGENTS
from mdpnet_agents.reports import plotting
from mdpnet_agents.suite import curves, list_tasks, report, run_suite, task_jobs
from mdpnet_agents.suite.results import AgentResult, SuiteResult, score_cells
from mdpnet_agents.suite.scoring import charged
from mdpnet_agents.suite.stored import read_agents
from mdpnet_agents.tasks import TOLERANCE
from mdpnet_agents.tasks.frozen import BASELINES, SUITES
from mdpnet_agents.tasks.runs import evaluation_of
from mdpnet_agents.utils.tables import markdown

PAGE = Path(__file__).parents[1] / "docs" / "leaderboard.md"
FIGURES, FOLDER = PAGE.parent / "figures", "runs/leaderboard"
ONLY_HOLDING = ("backpressure", "c-mu", "tuned-backpressure", "reference")  # They ignore the limits.
HOLDING = ("backpressure", "tuned-backpressure")
LEARNING = [  # The suite, the row, its learner and tracks, and the training seeds at each budget.
    ("drops", "link-ppo", "link-ppo:keep_limits=true", None, {1e5: 1, 1e6: 1, 3e6: 3}),
    ("drops", "estimate-then-plan", "estimate-then-plan", None, {1e4: 1, 1e5: 1, 1e6: 1}),
    ("holding", "link-ppo", "link-ppo", None, {1e5: 1, 1e6: 1, 1e7: 3}),
    ("holding", "estimate-then-plan", "estimate-then-plan", None, {1e4: 1, 1e5: 1, 1e6: 1}),
    ("holding", "stock-ppo", None, "solved", {1e5: 1, 1e6: 1}),
]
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


def score(folder=FOLDER, *names):
    drops = [name for name in AGENTS if name not in (*ONLY_HOLDING, "link-ppo")]
    for suite, known in {"drops": drops, "holding": HOLDING}.items():
        for name in (name for name in known if name in (names or known)):
            agent = {name: lambda task, name=name: name if plays(name, task) else None}
            run_suite(agent, suite=suite, out=Path(folder, suite, name), progress=True)


def stock_ppo(task, steps, seed):
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", task.make_env(shaped=True), seed=seed).learn(steps)


def learn(folder=FOLDER):
    for suite, name, agent, tracks, budgets in LEARNING:
        for steps, seeds in budgets.items():
            run = partial(run_suite, {name: agent or stock_ppo}, suite=suite, steps=int(steps), progress=True)
            out = Path(folder, suite, f"{name}@{steps:.0f}")
            if suite == "holding" or seeds == 1:
                run(tracks=tracks, training_seeds=seeds, out=out)
                continue
            run(tasks=[task.name for task in list_tasks() if task.track != "scale"], training_seeds=seeds, out=out)
            run(tracks="scale", training_seeds=1, out=out / "scale")  # It is the slowest to train.
            whole, scale = (json.loads((one / "results.json").read_bytes()) for one in (out, out / "scale"))
            whole["agents"][0]["tasks"] |= scale["agents"][0]["tasks"]
            (out / "results.json").write_text(json.dumps(whole), encoding="utf-8")


def rows_in(folder, suite):
    """Every stored row, scored afresh. A learner's rows are named after their folders."""
    task_set, rows = SUITES[suite](), []
    submitted = (
        path
        for path in PAGE.parent.glob("submissions/*.json")
        if json.loads(path.read_bytes()).get("suite", "drops") == suite
    )
    for path in sorted([*Path(folder, suite).glob("*/results.json"), *submitted]):
        name = path.parent.name.partition("@")[0] if path.name == "results.json" else None
        for row in read_agents(path, task_set, list(task_set.tasks.values())):
            rows.append(dataclasses.replace(row, name=name, learner=row.steps and name) if name else row)
    return rows


def merged(old, cells, mark):
    """The cells, with any row or column of the old ones that they lack. Only curves have an agent's other budgets."""
    rows = {}
    for head, *body in (cells, old or cells):
        for row in body:
            key = row[0] if mark == "curves" else row[0].partition(", ")[0]
            rows[key] = dict(zip(head, row, strict=True)) | rows.get(key, {})
    head = list(dict.fromkeys([*cells[0], *(old[0] if old else [])]))
    order = sorted(rows, key=lambda key: (key.partition(", ")[0], len(key), key)) if mark == "curves" else rows
    return [head, *([rows[key].get(name, "-") for name in head] for key in order)]


def read_table(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


def with_table(page, suite, mark, cells, words):
    """The page with a table brought up to date, and that table. One that has no mark there is a CSV file."""
    if old := re.search(rf"(?<=<!-- {suite} {mark} -->\n).*?(?=<!-- end -->)", page, flags=re.DOTALL):
        lines = [[cell.strip() for cell in line.strip("|").split("|")] for line in old[0].strip().splitlines()]
        rows = merged(lines[:1] + lines[2:], cells, mark)
        return f"{page[: old.start()]}\n{markdown(rows, words=words)}\n\n{page[old.end() :]}", rows
    if not (path := FIGURES / f"{suite}-{mark}.csv").exists():
        return page, None
    rows = merged(read_table(path), [[cell.replace("`", "") for cell in row] for row in cells], mark)
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([cell * (cell != "-") for cell in row] for row in rows)
    return page, rows


def read_score(cell):
    numbers = [float(one) for one in re.findall(r"-?\d+\.\d", cell)]
    if "±" in cell:
        return numbers[0], [numbers[0] - numbers[1], numbers[0] + numbers[1]]
    return (numbers[0], numbers[1:]) if numbers else (None, None)


def read_rows(table):
    """A table of means as rows to draw, so that the pictures have every agent that the tables have."""
    (_, _, _, *tracks), *body = table
    for label, told, *cells in body:
        name, _, steps = label.replace("`", "").removesuffix(" steps").partition(", ")
        (score, *scores), (ends, *bounds) = zip(*map(read_score, cells), strict=True)
        means = (dict(zip(tracks, one, strict=True)) for one in (scores, bounds))
        yield AgentResult(
            name, score, ends, *means, {}, "", False, told, steps=int(steps.replace(",", "") or 0) or None
        )


def tables_of(result, budgets):
    """Each table's cells and columns of words, by its mark. `budgets` has every row of the learners."""

    def cells(agents, columns, told=False):
        head, *rows = score_cells(agents, columns)
        for row, agent in zip(rows, agents, strict=True):
            row[0] = f"`{agent.name}`, {agent.steps:,} steps" if agent.steps else f"`{agent.name}`"
            row[1:1] = [agent.told] * told
        return [[head[0], *["told"] * told, *head[1:]], *(row for row in rows if {*row[1:]} != {"-"})]

    def scores(agents, names):
        return {name: [(agent.tasks[name].score, None) for agent in agents] for name in names}

    def means(agents):
        columns = {"suite": [(agent.score, agent.ci95) for agent in agents]}
        return columns | {one: [(agent.tracks[one], agent.tracks_ci95[one]) for agent in agents] for one in tracks}

    top, names = headline(result), [task.name for task in result.tasks]
    tracks = dict.fromkeys(task.track for task in result.tasks)
    rest = [agent for agent in result if agent not in top]
    learners = [agent for agent in result if agent.name in LEARNERS and LEARNERS[agent.name].priced]
    seeds = [["task", *(f"`{agent.name}`" for agent in learners)]]
    for name in names:
        own = (", ".join(f"{one:.1f}" for one in agent.tasks[name].policy_scores) for agent in learners)
        seeds.append([f"`{name}`", *(text or "-" for text in own)])
    return {
        "top": (cells(top, means(top), told=True), 2),
        "rest": (cells(rest, means(rest)), 1),
        "curves": (cells(budgets, means(budgets), told=True), 2),
        "tasks": (cells(result.agents, scores(result.agents, names)), 1),
        "seeds": (seeds, 1),
        "bounds": (report.bound_cells(result), 3 if result.tasks[0].holding else 4),
    }


def headline(result):
    """The agents that play the whole suite, by what they are told, and then the paper's controller."""
    whole = sorted((agent for agent in result if agent.score is not None), key=lambda agent: agent.told, reverse=True)
    return whole + [agent for agent in result if agent.name == "ssp"]


def publish(folder=FOLDER):
    page = PAGE.read_text(encoding="utf-8")
    for suite, lines in {
        "drops": ("index", "backlog-weight"),
        "holding": ("tuned-backpressure", "backpressure"),
    }.items():
        rows, tasks = rows_in(folder, suite), list_tasks(suite=suite)
        known = [*read_rows(read_table(FIGURES / f"{suite}-curves.csv")), *rows]
        most = {row.name: row.steps for row in sorted(known, key=lambda row: row.steps or 0)}
        largest = {row.name: row for row in rows if row.steps == most[row.name]}
        result, best = SuiteResult.ranked(list(largest.values()), tasks), SUITES[suite]().best
        for task in tasks if best and largest else ():
            leader = max(result, key=lambda agent, name=task.name: agent.tasks[name].score or 0)
            if (found := round(leader.tasks[task.name].score or 0, 1)) > best[task.name]["score"]:
                store("best", {task.name: {"score": found, "agent": leader.name}})
        tables, budgets = {}, sorted((row for row in rows if row.steps), key=lambda row: (row.name, row.steps))
        for mark, (cells, words) in tables_of(result, budgets).items():
            page, tables[mark] = with_table(page, suite, mark, cells, words)
        top = list(read_rows(tables["top"]))
        learning = [*read_rows(tables["curves"]), *(row for row in top if row.name in lines)]
        figures = {"": report.draw(SuiteResult(top, tasks))}
        if len({row.steps for row in learning if row.steps}) > 1:
            figures["-curves"] = curves.draw(SuiteResult(learning, tasks), tasks=False)
        for kind, figure in figures.items():
            (PAGE.parent / f"pictures/leaderboard-{suite}{kind}.png").write_bytes(plotting.encode(figure, "png"))
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    steps = {"tune": tune_all, "score": score, "learn": learn, "publish": publish}
    if len(sys.argv) < 2 or sys.argv[1] not in steps:
        sys.exit(__doc__)
    steps[sys.argv[1]](*sys.argv[2:])
