"""The manual: its examples run, its commands parse, and what it points to exists."""

import csv
import re
import shlex
import tomllib

import pytest
import typer

from mdpnet_agents import cli, optimum
from mdpnet_agents.policies.learners import LEARNERS
from mdpnet_agents.suite import list_tasks
from mdpnet_env import Network, environment_id
from mdpnet_env.network import PRESETS
from support import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
BUDGET = re.compile(r"\b(slots=|steps=|total_timesteps=|range\((?=\d+_))(\d[\d_]*)")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_small(code, name, namespace):
    exec(compile(BUDGET.sub(lambda match: f"{match[1]}{min(int(match[2]), 2000)}", code), name, "exec"), namespace)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_examples_run_on_a_small_budget(page, tmp_path, monkeypatch, own_registrations):
    if "minari" in "".join(blocks(page, "python")):
        monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        run_small(block, page, namespace)


def test_the_numpy_learners_run_on_a_small_budget(capsys):
    run_small((ROOT / "examples/numpy_learners.py").read_text(encoding="utf-8"), "numpy_learners.py", {})
    assert {"mine", "online"} <= set(capsys.readouterr().out.split())


def test_every_block_is_of_a_kind_that_is_checked():
    kinds = {
        kind for path in PAGES.values() for kind in re.findall(r"^```(\w+)", path.read_text("utf-8"), re.MULTILINE)
    }
    assert kinds == {"python", "toml", "sh", "text"}


def test_the_network_examples_load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "traffic.csv").write_text("slot,packets\n0,1\n1,0\n")
    (tmp_path / "link.down").write_text("1\n")
    found = [tomllib.loads(block) for page in PAGES if page != "studies.md" for block in blocks(page, "toml")]
    assert len([Network.load(example) for example in found]) >= 7


def test_the_tutorials_network_has_the_bound_that_it_states():
    (block,) = blocks("tutorial.md", "toml")
    assert f"lower bound {optimum(tomllib.loads(block)).value:.6f}" in PAGES["tutorial.md"].read_text(encoding="utf-8")


def test_one_page_has_every_id_with_its_picture_and_best_known_cost():
    rows = {row.split("`")[1]: row for row in PAGES["presets.md"].read_text("utf-8").splitlines() if row[:3] == "| `"}
    assert set(rows) == set(PRESETS)
    for name, row in rows.items():
        assert environment_id(name).removeprefix("mdpnet/") in row and f"pictures/{name}.png" in row
    for task in list_tasks(suite="holding"):
        assert f"{task.reference_cost:.2f}" in rows[task.name]


def test_the_table_of_settings_has_the_learners_defaults():
    rows = list(csv.DictReader((ROOT / "docs/figures/learner-settings.csv").read_text("utf-8").splitlines()))
    for name, learner in LEARNERS.items():
        defaults = {key: str(value) for key, value in learner.settings() if key != "stability_backlog"}
        assert {row["setting"]: row[name] for row in rows if row[name]} == defaults


def test_the_commands_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    found = [match[1] for line in lines if (match := re.match(r"(?:mdpnet|scripts/run) ([^>|]*)", line))]
    commands = typer.main.get_command(cli.app).commands
    assert len(found) > 10
    for name, *arguments in (shlex.split(line, comments=True) for line in found):
        commands[name].make_context(name, arguments)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", PAGES[page].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []
    assert page == "README.md" or f"docs/{page}" in PAGES["README.md"].read_text(encoding="utf-8")


def anchors(path):
    text = re.sub(r"^```.*?^```", "", path.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_to_sections_name_a_heading(page):
    path = PAGES[page]
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", path.read_text(encoding="utf-8"))
    assert [(file, part) for file, part in links if part not in anchors(path.parent / (file or page))] == []


def test_the_map_of_the_paper_names_real_code_and_tests():
    text = PAGES["paper.md"].read_text(encoding="utf-8")
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("*.py"))
    named, files = re.findall(r"`(test_\w+)`", text), re.findall(r"`([\w/]+\.(?:py|toml))`", text)
    assert len(named) > 20 and [name for name in named if f"def {name}(" not in tests] == []
    assert all(
        (ROOT / "mdpnet_env" / name).exists() or (ROOT / "agents/mdpnet_agents" / name).exists() for name in files
    )
