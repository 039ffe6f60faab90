"""Tasks made from the user's own networks."""

import dataclasses
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from mdpnet_agents import Contender, InfeasibleError, evaluate, make_agent, run_suite
from mdpnet_agents.cli import options
from mdpnet_agents.suite import get_task, make_task
from mdpnet_env.errors import InputError
from support import ROOT

NETWORK = {
    "renewal_probability": 0.05,
    "buffer": 3,
    "delay_queues": [{"arrivals": 0.5, "channel": 0.5, "max_backlog": 1}],
    "stability_queues": [{"arrivals": 0.2, "channel": 0.6}],
}
AGENT = "longest-queue:threshold=1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("link.json").write_text(json.dumps(NETWORK))


def short(network=NETWORK, budget=4, **arguments):
    return make_task(network, budget, **{"slots": 2000, "seeds": 3} | arguments)


def link(buffer, arrivals, channel, **limits):
    queue = {"arrivals": arrivals, "channel": channel, **limits}
    stable = {"arrivals": 0.1, "channel": 0.9}
    return {"renewal_probability": 0, "buffer": buffer, "delay_queues": [queue], "stability_queues": [stable]}


def test_a_large_buffer_hides_no_drops():
    """The queue is nearly always busy, so 0.42 − 0.4 packets a slot are dropped or left. The buffer holds half."""
    task = make_task(link(200, 0.42, 0.4), 10, slots=20_000, seeds=64)
    result = run_suite("priority", tasks=task, workers=1)["priority"].tasks[task.name]
    assert result.penalty < 0.013 and result.adjusted_penalty == pytest.approx(0.02, abs=0.002)
    assert result.ci95[0] < 100 and result.score < 105


def test_admitting_everything_at_the_end_of_a_run_does_not_pay():
    task = make_task(link(60, 0.5, 0.4, max_backlog=15), 10, slots=4000, seeds=16)
    env = task.make_env(actions="multi")

    class Late:
        def __init__(self, last):
            self.honest, self.left = make_agent("priority:threshold=12", env), task.slots - last

        def predict(self, observations):
            actions, self.left = self.honest.predict(observations)[0], self.left - 1
            if self.left < 0:
                actions[:, 1] = 0
            return actions, None

    agents = {str(last): Contender(Late(last), {"actions": "multi"}) for last in (0, 400)}
    result = run_suite(agents, tasks=task, workers=1)
    honest, late = (result[name].tasks[task.name] for name in agents)
    assert late.penalty < 0.95 * honest.penalty and late.score == pytest.approx(honest.score, abs=0.5)
    assert honest.score > 90


def test_a_packet_that_is_left_returns_its_credit_under_a_limit_on_delay():
    task = short(link(6, 0.5, 0.4, max_delay=3))
    price = np.maximum(task.leftover_prices[0], task.excess_prices[0])
    assert price > 0.001 and task.held_prices == pytest.approx([1 + 3 * price])


def test_a_task_of_the_suite_can_be_made_again():
    frozen = get_task("cell")
    made = make_task("cell", frozen.budget)
    assert (made.name, made.track, made.slots, made.seeds) == ("cell-120", "custom", frozen.slots, frozen.seeds)
    for field in ("bound", "leftover_prices", "excess_prices"):
        assert getattr(made, field) == pytest.approx(getattr(frozen, field), rel=1e-3, abs=1e-5)


def test_the_command_scores_a_file_and_writes_the_table(mdpnet):
    line = f"suite {AGENT} --network link.json --budget 4 --workers 1 --out out"
    printed, data = mdpnet(line), json.loads(mdpnet(f"{line} --json"))
    task, known = data["agents"][0]["tasks"]["link-4"], evaluate(AGENT, NETWORK, slots=10**5, seeds=8)
    assert data["agents"][0]["score"] is None
    held = 8 * 10**5 * (100 * task["bound"] / task["score"] - known.adjusted_penalty)
    assert round(held, 4) in range(1, 9)  # The agent ends each run with one packet at most.
    for text in (printed, Path("out/table.tex").read_text(), Path("out/table.md").read_text()):
        assert f"{task['score']:.1f}" in text and "custom tasks" in text
        assert "best known" not in text and "mdpnet suite" not in text


def test_jobs_are_reused_only_for_the_same_task():
    changes = [{}, {}, {"budget": 5}, {"slots": 1000}, {"seeds": 2}, {"network": NETWORK | {"buffer": 2}}]
    reused = [run_suite(AGENT, tasks=short(name="a", **one), out="out", workers=1).reused for one in changes]
    assert reused == [0, 1, 0, 0, 0, 0]


def test_several_tasks_form_a_track_and_baselines_get_each_budget():
    tasks = [short(budget=2), short(budget=4)]
    agents = {
        "m-lwdf": "m-lwdf",
        "told": "m-lwdf:stability_backlog=2",
        "some": lambda task: [AGENT] if task.budget > 2 else [],
    }
    result = run_suite(agents, tasks=tasks, workers=1)
    assert result["m-lwdf"].tasks["network-2"].runs == result["told"].tasks["network-2"].runs
    assert result["told"].tracks["custom"] == pytest.approx(sum(one.score for one in result["told"].tasks.values()) / 2)
    assert result["some"].tracks == {"custom": None} and result["some"].tasks["network-2"].skipped


def test_a_network_without_stability_queues_is_scored():
    (row,) = run_suite(AGENT, tasks=short(NETWORK | {"stability_queues": []}), workers=1)
    assert row.tasks["network-4"].score > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 0}, "above 0"),
        ({"budget": None}, "budget"),
        ({"seeds": 1}, "seeds"),
        ({"name": "paper"}, "uses the name"),
        ({"name": ""}, "one line"),
        ({"network": NETWORK | {"delay_queues": []}}, "every score would be 0"),
        ({"network": link(10, 0.2, 0.55, max_backlog=2), "slots": 10**5}, "too short to tell from 0. Use compare"),
        ({"slots": 20}, r"give make_task slots=\d+ or more"),
        ({"network": NETWORK | {"stability_queues": [{"arrivals": 0.2, "channel": {"counts": [0, 1]}}]}}, "trace"),
    ],
)
def test_what_cannot_be_a_task_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        short(**arguments)


def test_an_impossible_budget_is_refused():
    with pytest.raises(InfeasibleError):
        short(budget=0.001)


def test_custom_tasks_stay_apart_from_the_suites(mdpnet):
    own, changed = short(), dataclasses.replace(get_task("paper"), budget=1000)
    for tasks, message in (([own, "paper"], "apart"), ([own, own], "same name"), (changed, "frozen")):
        with pytest.raises(InputError, match=message):
            run_suite(AGENT, tasks=tasks)
    run_suite(AGENT, tasks=own, out="out", workers=1)
    with pytest.raises(InputError, match="only on the suite's tasks"):
        run_suite("out", tasks=own)
    assert "needs a budget" in mdpnet("suite --network link.json", 2)
    assert "Leave out" in mdpnet("suite --network link.json --budget 4 --tracks tight", 2)
    assert "see --network and --budget" in mdpnet("suite --tasks link.json", 2)


def test_a_terminal_sees_a_word_while_the_command_loads(capsys, monkeypatch):
    for terminal, expected in ((False, ""), (True, "Loading...\r          \r")):
        monkeypatch.setattr(sys.stderr, "isatty", lambda terminal=terminal: terminal)
        with options.loading():
            pass
        assert capsys.readouterr().err == expected


def test_the_example_trains_on_a_file(monkeypatch, capsys):
    monkeypatch.setattr("mdpnet_agents.suite.make_task", lambda network, budget, **_: short(network, budget, slots=200))
    line = "mine.py link.json --budget 4 --steps 1 --seed 0 1 --out out"
    monkeypatch.setattr(sys, "argv", line.split())
    runpy.run_path(str(ROOT / "examples" / "constrained_ppo.py"), run_name="__main__")
    rows = {row["name"]: row["tasks"]["link-4"] for row in json.loads(Path("out/results.json").read_text())["agents"]}
    assert (len(rows["mine"]["runs"]), len(rows["index"]["runs"])) == (2, 1) and "link-4" in capsys.readouterr().out
