"""The manual: its examples run, its commands parse, and what it points to exists."""

import re
import shlex
import tomllib

import pytest
import typer

from mdpnet_agents import cli
from mdpnet_agents.suite import make_task
from mdpnet_env import Network
from support import ROOT

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
BUDGET = re.compile(r"\b(slots=|steps=|total_timesteps=|range\((?=\d+_))(\d[\d_]*)")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_examples_run_on_a_small_budget(page, tmp_path, monkeypatch, own_registrations):
    if "minari" in "".join(blocks(page, "python")):
        monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        small = BUDGET.sub(lambda match: f"{match[1]}{min(int(match[2]), 2000)}", block)
        exec(compile(small, page, "exec"), namespace)


def test_the_network_examples_load():
    examples = [tomllib.loads(block) for block in blocks("networks.md", "toml")]
    assert [len(Network.load(example).delay_queues) for example in examples] == [1, 1, 1]
    assert [len(Network.load(tomllib.loads(block)).servers) for block in blocks("links.md", "toml")] == [2, 2]


def test_the_tutorials_network_has_the_bound_that_it_states():
    (block,) = blocks("tutorial.md", "toml")
    task = make_task(tomllib.loads(block), 60)
    assert f"≥ {task.bound:.4f}" in PAGES["tutorial.md"].read_text(encoding="utf-8")


def test_the_commands_parse():
    lines = [line for page in PAGES for block in blocks(page, "(?:sh|bash|console)") for line in block.splitlines()]
    found = [match[1] for line in lines if (match := re.match(r"(?:\$ )?(?:mdpnet|scripts/run) ([^>|]*)", line))]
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
