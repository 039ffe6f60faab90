"""The suite's printed and written tables, on made-up runs."""

import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from mdpnet_agents.suite import list_tasks, run_suite
from mdpnet_agents.suite.results import spelled_score


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(tasks, scores, names=("mine",), /, **chosen):
    """Score agents whose training seeds have these scores on each of these tasks."""

    def runs(task, score):
        drops, zeros = [100 * task.bound / score] * task.seeds, [0] * task.seeds
        limits = [[0] * (len(task.excess_prices) - 1)] * task.seeds
        numbers = {"penalty": drops, "adjusted_penalty": drops, "stability_backlog": zeros, "repaired": zeros}
        return numbers | {"limit_cost": limits, "limit_size": limits}

    played = {task.name: {"runs": [runs(task, one) for one in scores], "notes": [], "skipped": None} for task in tasks}
    agents = [{"name": name, "version": "0.2.0", "tasks": played} for name in names]
    Path("in.json").write_text(json.dumps({"mdpnet_suite": 1, "suite_version": 1, "agents": agents}))
    return run_suite("in.json", out="out", **chosen)


def text(name):
    return Path("out", name).read_text(encoding="utf-8")


def test_the_tables_show_the_intervals():
    """Student's half-width for 70, 80 and 90 is 24.8, and for the mean of two such tasks √2 less."""
    written(list_tasks("tight"), [70, 80, 90], tracks="tight")
    assert "| agent | tight | paper-tight | fading-tight |" in text("table.md")
    assert r"| mine | 80.0 ±17.6 | 80.0 \[55.2, 100.0\] | 80.0 \[55.2, 100.0\] |" in text("table.md")
    assert r"mine & 80.0 $\pm$17.6 & 80.0 {[}55.2, 100.0{]} &" in text("table.tex")


@pytest.mark.parametrize(
    ("score", "ci95", "spelled"),
    [(0, [0, 0], "0.0 ±0.0"), (0, [0, 90], "0.0 [0.0, 90.0]"), (99.56, [99.1, 100], "99.6 [99.1, 100.0]")],
)
def test_no_printed_interval_leaves_the_range(score, ci95, spelled):
    assert spelled_score(score, ci95) == spelled


def test_no_column_is_without_a_score():
    for _ in range(2):  # The second run must know the files as its own.
        result = written(list_tasks(tasks="paper"), [80], tasks="paper,delay")
    assert next(csv.reader(text("table.csv").splitlines())) == ["agent", "paper", "paper_low", "paper_high"]
    assert "| agent | paper |\n" in text("table.md") and "agent & paper \\\\" in text("table.tex")
    assert "<td>-</td>" not in text("report.html") and not re.search(r" -$", str(result), re.MULTILINE)


def test_a_run_without_any_score_is_written_too():
    for _ in range(2):
        written(list_tasks(tasks="paper"), [80], tasks="delay")
    assert "did not play it" in text("table.md")


def test_a_wide_latex_table_continues_and_loses_no_column():
    written(list_tasks(), [80])
    heads = [
        line.removesuffix(r" \\").split(" & ")[1:] for line in text("table.tex").splitlines() if line[:5] == "agent"
    ]
    assert text("table.tex").count("best known") == len(heads) - 1
    assert heads[0] == ["suite", "classic", "tight", "memory", "scale", "unseen"]
    assert [name for head in heads[1:] for name in head] == [task.name for task in list_tasks()]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="It needs pdfLaTeX.")
def test_pdflatex_compiles_the_table_with_the_packages_that_it_names():
    names = ["PPO γ α ≈ ∞ ą", "模型 🙂 Жук", "[*] Łódź ²", "".join(map(chr, range(32, 127)))]
    written(list_tasks("tight"), [70, 80, 90], names, tracks="tight")
    packages = "".join(re.findall(r"\\usepackage\{\w+\}", text("table.tex")))
    Path("paper.tex").write_text(
        rf"\documentclass{{article}}{packages}\begin{{document}}\input{{out/table}}\end{{document}}"
    )
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout
