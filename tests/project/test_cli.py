"""The commands that judge and draw, run as the `mdpnet` program runs them."""

import csv
import io
import json
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from mdpnet_agents import evaluate
from mdpnet_agents.evaluation.result import summarise
from mdpnet_agents.registry import builtin
from mdpnet_agents.reports import leaderboard
from mdpnet_env.network import PRESETS
from support import ROOT
from support.oracle import PAPER


def rows_of(path):
    return list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8"))))


def test_the_default_table(mdpnet):
    lines = mdpnet("compare --slots 1e3 --seeds 2").splitlines()
    assert lines[0].startswith("paper: V = 100, 1,000 slots, 2 seeds; optimum 0.066793 drops")
    expected = set(builtin.AGENTS) - {
        "backpressure",
        "c-mu",
        "dynamic-programming",
        "edf",
        "ldf",
        "learned-index",
        "link-ppo",
        "recurrent-ppo",
        "reference",
        "tuned-backpressure",
    }
    assert {line.split()[0] for line in lines[4 : 4 + len(expected)]} == expected


def test_json_and_csv_hold_the_metrics_of_evaluate(mdpnet, tmp_path):
    network = PAPER | {"buffer": 4}
    (tmp_path / "Mine.JSON").write_text(json.dumps(network), encoding="utf-8-sig")
    line = "compare ssp:window=9 --network Mine.JSON --V 7 --slots 2_000 --seeds 4,5"
    (row,) = json.loads(mdpnet(f"{line} --json"))["rows"]
    expected = evaluate("ssp:window=9", network, V=7, slots=2000, seeds=[4, 5])
    for key in (
        "verdict",
        "penalty",
        "adjusted_penalty",
        "gap",
        "delay_backlog",
        "delay",
        "stability_backlog",
        "reward",
        "repaired",
    ):
        assert row[key] == getattr(expected, key)
        assert key == "verdict" or row["ci95"][key] == expected.ci95[key]
    (record,) = csv.DictReader(io.StringIO(mdpnet(f"{line} --csv")))
    assert (record["agent"], float(record["delay_0"])) == ("ssp:window=9", expected.delay[0])


def test_training_seeds_make_one_row_and_can_be_sampled(mdpnet, tmp_path):
    for number, name in enumerate(("ppo", "maskable-ppo")):
        shutil.copytree(ROOT / "agents/mdpnet_agents/policies/weights/paper" / name, tmp_path / f"runs/lr=1-{number}")
    (tmp_path / "runs/lr=1-0.log").touch()
    line = (
        "compare runs/lr=1-* mine=runs/lr=1-0,runs/lr=1-1 two=random:seed=1,V=3,priority --slots 300 --seeds 1, --json"
    )
    for flag, deterministic in (("", True), ("--sample", False)):
        rows = {row["agent"]: row["per_policy"]["reward"] for row in json.loads(mdpnet(f"{line} {flag}"))["rows"]}
        names = ("ppo", "maskable-ppo", "random:seed=1", "priority")
        each = [evaluate(name, slots=300, seeds=[1], deterministic=deterministic).reward for name in names]
        assert rows == {"runs/lr=1-*": each[:2], "mine": each[:2], "two": each[2:]}
    assert each[0] != evaluate("ppo", slots=300, seeds=[1]).reward


@pytest.mark.parametrize("script", ["bad.py", "./bad2.py", "some_scripts/bad.py", "bad-3.py"])
def test_a_script_is_named_by_its_module_as_the_message_says(mdpnet, tmp_path, monkeypatch, script):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / script).parent.mkdir(exist_ok=True)
    (tmp_path / script).write_text("def agent(observation):\n    return 0\n")
    message = mdpnet(f"compare {script}:agent", code=2)
    if copy := re.search(r"Copy it to (\S+)", message):
        shutil.copy(tmp_path / script, tmp_path / copy[1])
    assert "the .py" in message and "too-short" in mdpnet(f"compare {message.split()[-1]} --slots 5")


@pytest.mark.parametrize(
    ("line", "advice", "followed", "result"),
    [
        ("compare random random --slots 5", "a=ssp b=ssp", "compare a=ssp b=ssp --slots 5", "+0.0000 ±0.0000"),
        ("optimum --network many.json", "mdpnet lower-bound", "lower-bound --network many.json", "relaxed"),
        ("compare priorty", "Did you mean 'priority'", "compare priority --slots 5", "too-short"),
    ],
)
def test_advice_works_when_followed(mdpnet, tmp_path, line, advice, followed, result):
    many = PAPER | {"delay_queues": [{"arrivals": 0.01, "channel": 0.5, "count": 30}]}
    (tmp_path / "many.json").write_text(json.dumps(many))
    assert advice in mdpnet(line, code=2) and result in mdpnet(followed)


def test_a_module_that_lacks_a_package_is_not_said_to_be_missing(mdpnet, tmp_path):
    (tmp_path / "needy.py").write_text("import no_such_package\n")
    assert "'no_such_package'. Install that" in mdpnet("compare needy:agent", code=2)


def test_optimum_and_an_infeasible_network(mdpnet, tmp_path):
    found = json.loads(mdpnet("optimum --json"))
    assert [found["value"], found["slack"], *found["duals"]] == pytest.approx(
        [0.066793, 0.091667, 0.002904, *[0.990222] * 3], abs=1e-6
    )
    assert "0.09040191" in mdpnet("optimum --network fading")
    (tmp_path / "full.json").write_text(json.dumps(PAPER | {"stability_queues": [{"arrivals": 0.6, "channel": 0.5}]}))
    assert json.loads(mdpnet("optimum --network full.json --json"))["clash"] == ["stability[queue 1]"]
    assert "infeasible" in mdpnet("compare --network full.json --slots 100")


def test_list_and_help(mdpnet):
    listed = mdpnet("list")
    options = [option for entry in builtin.AGENTS.values() for option in entry.options]
    assert all(word in listed for word in [*PRESETS, *builtin.AGENTS, "window=50"])
    assert set(options) <= set(builtin.OPTION_HELP)
    for command in (
        "",
        "compare",
        "optimum",
        "list",
        "train",
        "frontier",
        "leaderboard",
        "sweep",
        "report",
        "watch",
        "bounds",
        "reproduce",
    ):
        assert f"mdpnet {command}" in mdpnet(f"{command} --help").partition("Examples:")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare spp", "Did you mean 'ssp'"),
        ("compare --V -1", "V must be"),
        ("compare --V nan", "V must be"),
        ("compare --slots many", "slots must be"),
        ("compare --slots 0", "from 1 to 1,000,000,000,000, not 0"),
        ("compare --seeds 0", "from 1 to 10,000, not 0"),
        ("compare runs/*", "No training folder or .zip matches"),
        ("compare a=ssp a=random", "the same name"),
        ("compare --network gone.toml", "gone.toml does not exist"),
        ("compare --json --csv", "Choose one"),
        ("compare --slot 5", "--slots"),
        ("bounds --delta -1", "delta must be"),
        ("frontier --out picture.bmp", ".png"),
        ("reproduce --out /dev/null/figures", "Cannot write"),
    ],
)
def test_bad_input_exits_2_with_a_message(mdpnet, line, message):
    assert message in mdpnet(line, code=2)


def test_bounds(mdpnet):
    assert "ssp has no proved (C, δ)" in mdpnet("bounds --slots 5000")
    found = json.loads(mdpnet("bounds --slots 5000 --V 0 --json"))
    assert found["beta"]["bound"] == 11 and found["penalty_bound"]["bound"] is None


def test_reproduce(mdpnet, tmp_path):
    table = mdpnet("reproduce --out figures --slots 2000")
    stems = ("trace-V0", "trace-V100", "drops", "backlog")
    names = {f"{stem}.{kind}" for stem in stems for kind in ("png", "pdf", "csv")}
    assert {path.name for path in (tmp_path / "figures").iterdir()} == names | {"numbers.md", ".mdpnet-outputs"}
    assert all(text in table for text in ("0.096", "0.956", "1.499", "Why 0.057 lies below the optimum"))
    (row,) = [row for row in rows_of(tmp_path / "figures/drops.csv") if (row["agent"], row["V"]) == ("ssp", "300")]
    assert float(row["penalty"]) == evaluate("ssp", V=300, slots=2000).penalty
    last = rows_of(tmp_path / "figures/trace-V0.csv")[-1]
    assert float(last["mean_drops"]) == evaluate("ssp", V=0, slots=15_000, seeds=1).penalty


def test_frontier_has_curves_points_and_the_optimum(mdpnet, tmp_path):
    (tmp_path / "my_agent.py").write_text("def idle(observation):\n    print('noise')\n    return 0\n")
    line = "frontier anchored ssp:V=5 my_agent:idle --network crowded --slots 300 --seeds 2 --budgets 0 --json"
    found = json.loads(mdpnet(line))
    series = [row["series"] for row in rows_of(tmp_path / "frontier.csv")]
    assert series == ["anchored"] * 6 + ["ssp:V=5", "my_agent:idle", "optimum"]
    assert not found["pooled"] and found["bound"] == found["optimum"]
    assert (
        found["points"][6]["adjusted_penalty"] == evaluate("ssp", "crowded", V=5, slots=300, seeds=2).adjusted_penalty
    )
    assert np.asarray(Image.open(tmp_path / "frontier.png")).std() > 10


def test_a_figures_data_never_overwrites_the_users_file(mdpnet, tmp_path):
    (tmp_path / "lte.csv").write_text("packets\n1\n")
    mdpnet("frontier max-weight --slots 50 --seeds 2 --budgets 0 --out lte.png")
    assert (tmp_path / "lte.old-1.csv").read_text() == "packets\n1\n"


def test_ranks_follow_the_mean_within_a_budget_however_noisy_a_row_is():
    def row(name, drops, backlog=1, growth=0):
        rest = dict.fromkeys(("penalty", "gap", "reward", "repaired"), 0) | {
            key: [] for key in ("delay", "delay_backlog", "limit_cost", "limit_size")
        }
        runs = [
            rest | {"adjusted_penalty": one, "stability_backlog": backlog, "quarter_backlog": [0, 0, 0, growth]}
            for one in drops
        ]
        return summarise(name, [runs], 10**6)

    rows = [
        row("best", [1, 2, 3]),
        row("tied", [3, 2, 1]),
        row("noisy", [1.1, 2.1, 30]),
        row("always behind", [1.1, 2.1, 3.11]),
        row("long", [0, 0, 0], backlog=11),
        row("hiding", [0, 0, 0], growth=999),
    ]
    assert leaderboard.ranks(rows, 10) == {"best": 1, "tied": 1, "always behind": 3, "noisy": 4}
    assert leaderboard.ranks(rows, 11)["long"] == 1


def test_the_leaderboard_page_ranks_the_ok_rows_that_meet_each_budget(mdpnet, monkeypatch):
    monkeypatch.setattr(leaderboard, "CLASSIC_PRESETS", ["paper"])
    lines = mdpnet("leaderboard --slots 1e5 --seeds 2").partition("## paper")[2].splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("| `")]
    for column, budget in enumerate((30, 300, 3000), start=-3):
        ranked = [row for row in rows if row[column]]
        assert ranked == [row for row in rows if row[1].startswith("ok") and float(row[5].replace(",", "")) <= budget]
        places = [int(row[column].split()[0]) for row in ranked]
        assert places == list(range(1, len(places) + 1)) and len(places) > 1
    assert all(row[1] != "ok" and "±" in row[2] and ("±" in row[3] or row[0] == "`anchored`") for row in rows)


def test_ctrl_c_stops_a_run_that_would_take_days(tmp_path):
    (tmp_path / "signals.py").write_text(
        "def begun():\n    print('begun', flush=True)\n    return lambda observation: 0\n"
    )
    command = [sys.executable, "-m", "mdpnet_agents", "compare", "ssp", "signals:begun", "--slots", "1e12"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert any("begun" in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130 and "Traceback" not in process.stderr.read()
        finally:
            process.kill()
