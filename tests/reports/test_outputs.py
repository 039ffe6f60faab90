"""What the commands that draw and report write, and what they never overwrite."""

import json
import shutil
import tomllib

import pytest

import mdpnet_agents
import mdpnet_env
from mdpnet_agents import cli, evaluate, lower_bound
from mdpnet_agents.cli import options
from mdpnet_agents.utils import files
from mdpnet_env.core.dynamics import DEFAULT_V
from support import FIXTURES, ROOT
from support.studies import UNSEEN, write_study

FRONTIER = "frontier max-weight --slots 50 --seeds 2 --budgets 0"
REPORT = f"report {FIXTURES / 'sweep-1'} --out ."
LARGE = {
    "renewal_probability": 0.01,
    "buffer": 10,
    "servers": 2,
    "delay_queues": [{"arrivals": 0.1, "channel": 0.5, "max_backlog": 1, "count": 8}],
    "stability_queues": [{"arrivals": 0.1, "channel": 0.5, "count": 4}],
}


@pytest.mark.parametrize(
    ("line", "names"),
    [(REPORT, ("report.html", "table.md", "table.tex")), (FRONTIER, ("frontier.png", "frontier.csv"))],
)
def test_a_file_that_the_user_did_not_name_is_moved_aside(mdpnet, tmp_path, monkeypatch, line, names):
    for name in names:
        (tmp_path / name).write_text(f"my {name}")
    caught = []
    monkeypatch.setattr(cli, "_show_warning", lambda message, *_: caught.append(str(message)))
    mdpnet(line)
    for name, warning in zip(names, caught, strict=True):
        aside = name.replace(".", ".old-1.")
        assert aside in warning and (tmp_path / aside).read_text() == f"my {name}"
        assert (tmp_path / name).stat().st_size > 100


def test_our_own_output_and_a_named_file_are_replaced(mdpnet, tmp_path):
    (tmp_path / "frontier.png").write_text("mine")
    for line in (f"{FRONTIER} --out frontier.png", f"{FRONTIER} --V 5"):
        mdpnet(line)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"frontier.png", "frontier.csv"}


@pytest.mark.parametrize("manifest", [None, "", "[1]", '{"a.txt": null}'])
def test_an_edited_or_unlisted_output_is_kept_beside_those_kept_before(tmp_path, manifest):
    files.write_output(path := tmp_path / "a.txt", b"first")
    (tmp_path / "a.old-1.txt").write_text("kept")
    if manifest is None:
        path.write_text("edited")
    else:
        (tmp_path / files.MANIFEST).write_text(manifest)
    with pytest.warns(UserWarning, match=r"now a\.old-2\.txt"):
        files.write_output(path, b"second")
    files.write_output(path, b"third")
    assert [one.read_text() for one in sorted(tmp_path.glob("a*"))] == [
        "kept",
        "edited" if manifest is None else "first",
        "third",
    ]


def test_a_folder_of_the_first_release_is_rewritten_and_loses_nothing(mdpnet, tmp_path):
    shutil.copytree(FIXTURES / "outputs-1", tmp_path, dirs_exist_ok=True)
    before = {path.read_bytes() for path in tmp_path.iterdir()}
    mdpnet(REPORT)
    assert before < {path.read_bytes() for path in tmp_path.iterdir()}


def test_frontier_marks_provisional_verdicts_samples_and_groups_policies(mdpnet):
    line = "frontier maskable-ppo both=ppo,dqn --network paper --slots 1e5 --seeds 2 --budgets 0"
    text = mdpnet(f"{line} --json")
    assert (
        json.loads(text)["points"][1]["adjusted_penalty"]
        == evaluate(["ppo", "dqn"], slots=10**5, seeds=2).adjusted_penalty
    )
    line = "frontier maskable-ppo --slots 1e5 --seeds 2 --budgets 0 --sample"
    sampled = evaluate("maskable-ppo", slots=10**5, seeds=2, deterministic=False)
    text = mdpnet(line)
    assert text.splitlines()[2].split()[1:4] == [
        "ok?",
        f"{sampled.stability_backlog:.1f}",
        f"{sampled.adjusted_penalty:.4f}",
    ]
    assert "?: provisional" in text


def test_frontier_works_on_a_network_too_large_for_an_optimum(mdpnet, tmp_path):
    (tmp_path / "large.json").write_text(json.dumps(LARGE))
    found = json.loads(mdpnet("frontier max-weight --network large.json --slots 200 --seeds 2 --budgets 1 --json"))
    assert found["optimum"] is None and found["points"][0]["series"] == "max-weight"
    assert (tmp_path / "frontier.png").exists()


def test_frontier_sets_each_row_against_the_bound_at_its_own_backlog(mdpnet, tmp_path):
    (tmp_path / "unseen.json").write_text(json.dumps(UNSEEN))
    line = "frontier longest-queue:threshold=1 --network unseen.json --slots 1e5 --seeds 2 --budgets 2 --json"
    found = json.loads(mdpnet(line))
    row, *curve, floor = found["points"]
    solved = [lower_bound(UNSEEN, budget) for budget in (1, 2)]
    assert [(one["stability_backlog"], one["adjusted_penalty"]) for one in curve] == [
        (1, solved[0].value),
        (2, solved[1].value),
    ]
    assert found["optimum"] is None and floor == {"series": "bound", "adjusted_penalty": lower_bound(UNSEEN).value}
    direct = lower_bound(UNSEEN, row["stability_backlog"]).value
    assert floor["adjusted_penalty"] < row["budget_bound"] <= direct + 1e-4
    assert 0 < row["distance"] == row["adjusted_penalty"] - row["budget_bound"]


def test_frontier_keeps_the_pooled_limit_beside_the_bound(mdpnet, tmp_path):
    queues = {
        "delay_queues": [{"arrivals": 0.3, "channel": 1}],
        "stability_queues": [{"arrivals": 0.2, "channel": 0.9}],
    }
    (tmp_path / "small.json").write_text(json.dumps({"renewal_probability": 0.2, "buffer": 1, **queues}))
    found = json.loads(mdpnet("frontier max-weight --network small.json --slots 100 --seeds 2 --budgets 1 --json"))
    limit = {one["stability_backlog"]: one["adjusted_penalty"] for one in found["points"] if one["series"] == "limit"}
    assert found["pooled"] and list(limit) == [1, 1.5, 2, 3, 5, 7, 10, 14, 20, 30, 50]
    assert limit[50] == pytest.approx(found["optimum"], abs=1e-5) and found["points"][-2]["series"] == "budget_bound"


def test_frontier_calls_nothing_a_bound_on_a_trace(mdpnet, tmp_path):
    write_study(tmp_path)
    found = json.loads(mdpnet("frontier priority:threshold=1 --network link.toml --slots 100 --seeds 2 --json"))
    assert found["bound"] is None and [one["series"] for one in found["points"]][1:] == ["optimum"]
    assert "no bound" in found["notes"][0]


def test_the_version_and_the_default_V_have_one_value(mdpnet):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert mdpnet("--version").split() == ["mdpnet", version]
    assert mdpnet_agents.__version__ == mdpnet_env.__version__ == version
    assert options.DEFAULT_V == DEFAULT_V


def test_list_says_which_presets_have_memory_or_hidden_channels(mdpnet):
    kinds = {line.split()[0]: line.split()[2:4] for line in mdpnet("list").partition("\n\n")[0].splitlines()}
    assert [kinds[name] for name in ("paper", "bursty", "hidden")] == [
        ["i.i.d.", "seen"],
        ["Markov", "seen"],
        ["Markov", "hidden"],
    ]
