"""`mdpnet report`, and the sweep folder of format 1 that every later version must open."""

import base64
import csv
import json
import re
import shutil
import unicodedata
from html.parser import HTMLParser

import pandas as pd
import pytest
from markdown_it import MarkdownIt
from scipy import stats
from typer.testing import CliRunner

from mdpnet_agents import compare, lower_bound
from mdpnet_agents.cli import app
from mdpnet_agents.evaluation.comparison import cells
from mdpnet_agents.jobs import versions
from mdpnet_agents.reports import markup, plotting
from mdpnet_agents.reports.sweep.page import write_report
from mdpnet_agents.sweeps.run import run_sweep
from mdpnet_agents.sweeps.summary import read_summary
from mdpnet_env.errors import InputError
from support import FIXTURES
from support.studies import UNSEEN, write_study

FIXTURE = FIXTURES / "sweep-1"
NAMES = ['<script>alert("x")</script>', "=1+1", r"_a $\frac$ & 50% {b} | *c* [d](e) #1 ~^", "@SUM(A1);-2"]


class Page(HTMLParser):
    """The tags, the text, and each table's rows of cells by the table's class."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.tables, self._cell = [], "", {}, None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "table":
            self._rows = []
            self.tables.setdefault(dict(attributes).get("class"), []).append(self._rows)
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._cell = ""

    def handle_data(self, data):
        self.text += data
        if self._cell is not None:
            self._cell += data

    def handle_endtag(self, tag):
        if tag in ("td", "th"):
            self._rows[-1].append(self._cell)
            self._cell = None


def report(folder, out):
    html, markdown, latex = (path.read_text(encoding="utf-8") for path in write_report(folder, out))
    return Page(html), Page(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markdown)), latex


def swept(folder, **keys):
    run_sweep(write_study(folder, **keys), folder / "out", workers=1)
    return report(folder / "out", folder / "out")


def test_the_tables_are_those_of_compare(tmp_path):
    agents = ["priority", "ssp", "max-weight"]
    page, markdown, latex = swept(tmp_path, networks=["paper"], agents=agents, slots=100_000, V=30)
    expected = cells(compare(agents, V=30, slots=100_000, seeds=[1, 2, 3]))
    assert page.tables["ranked"] == markdown.tables[None] == [expected]
    assert [line.split(" & ")[2] for line in latex.splitlines() if " & " in line] == [row[2] for row in expected]


def test_without_an_optimum_the_results_show_the_lower_bound(tmp_path):
    networks = [{"name": "unseen", "network": UNSEEN, "load": [0.8, 1]}]
    page, markdown, _ = swept(tmp_path, networks=networks, agents=["longest-queue", "priority"], slots=2000)
    expected = compare(["longest-queue", "priority"], UNSEEN, slots=2000, seeds=[1, 2, 3])
    assert page.tables["ranked"][1] == markdown.tables[None][1] == cells(expected)
    assert "above bound" in cells(expected)[0]
    runs = pd.read_csv(tmp_path / "out" / "results.csv").query("load == 1")
    assert runs.optimum.isna().all() and runs.bound.tolist() == pytest.approx([lower_bound(UNSEEN).value] * 6)
    assert runs.bound_gap.tolist() == pytest.approx((runs.adjusted_penalty - runs.bound).tolist())
    images = [base64.b64decode(one["src"].partition(",")[2]) for tag, one in page.tags if tag == "img"]
    assert all(b"<!-- lower bound -->" in image and b"<!-- optimum -->" not in image for image in images)


def test_a_saved_sweep_still_opens_and_its_differences_are_paired_t_intervals(tmp_path):
    page, markdown, _ = report(FIXTURE, tmp_path)
    runs = list(pd.read_csv(FIXTURE / "results.csv").groupby("load"))
    assert len(runs) == len(page.tables["ranked"]) == len(markdown.tables[None]) == 2
    for (_, group), ranked, paired in zip(runs, page.tables["ranked"], page.tables["paired"], strict=True):
        by_seed = group.pivot(index="seed", columns="agent", values="adjusted_penalty")
        for row in ranked[1:]:
            assert row[3].startswith(f"{by_seed[row[0]].mean():.4f} ±")
        for name, *texts in paired[1:]:
            for other, cell in zip(paired[0][1:], texts, strict=True):
                if other != name:
                    low, high = stats.ttest_rel(by_seed[name], by_seed[other]).confidence_interval()
                    assert cell == f"{(low + high) / 2:+.4f} ±{(high - low) / 2:.4f}"

    links = [value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")]
    assert all(link.startswith(("#", "data:")) for link in links)
    images = [base64.b64decode(one["src"].partition(",")[2]) for tag, one in page.tags if tag == "img"]
    assert len(images) == 3 and all(b"<svg" in image and b"<!-- priority -->" in image for image in images)
    for setting in ("1000000000, 1000000001", '"renewal_probability": 0.01', "mdpnet source", "numpy"):
        assert setting in page.text


def test_a_sweep_continues_in_a_saved_folder(tmp_path, monkeypatch):
    out = shutil.copytree(FIXTURE, tmp_path / "out")
    with monkeypatch.context() as patch:  # With the software that wrote the folder, every job's key is the same.
        patch.setattr(versions, "version_of", read_summary(out).software.__getitem__)
        outcome = run_sweep(out / "study.toml", out, workers=1)
    assert (outcome.ran, outcome.reused) == (0, 8)
    outcome = run_sweep(out / "study.toml", out, workers=1)
    assert (outcome.ran, outcome.reused) == (8, 0)
    old, new = (pd.read_csv(folder / "results.csv") for folder in (FIXTURE, out))
    assert new.penalty.equals(old.penalty)
    assert {path.name for path in (FIXTURE / "jobs").iterdir()} <= {path.name for path in (out / "jobs").iterdir()}
    assert set(pd.read_csv(FIXTURE / "results.csv")) <= set(pd.read_csv(out / "results.csv"))


def test_names_stay_text(tmp_path):
    agents = [{"agent": "priority", "threshold": at, "name": name} for at, name in enumerate(NAMES)]
    networks = [{"network": "link.toml", "name": NAMES[0]}]
    page, markdown, latex = swept(tmp_path, title=NAMES[0], networks=networks, agents=agents, seeds=2)
    for rows in (page.tables["ranked"][0], markdown.tables[None][0]):
        assert {row[0] for row in rows[1:]} == set(NAMES)
    assert not {"script", "em"} & {tag for tag, _ in page.tags + markdown.tags}
    assert "not i.i.d." in page.text and "not i.i.d." in markdown.text and "not i.i.d." in latex
    assert r"\_a \$\textbackslash{}frac\$ \& 50\% \{b\} \textbar{} {*}c{*} {[}d{]}(e) \#1 \textasciitilde{}" in latex
    assert len({len(re.findall(r"(?<!\\)&", line)) for line in latex.splitlines() if line.endswith(r"\\")}) == 1
    with (tmp_path / "out" / "results.csv").open(newline="") as file:
        found = {row["agent"] for row in csv.DictReader(file)}
    assert found == {NAMES[0], "'" + NAMES[1], NAMES[2], "'" + NAMES[3]}


def test_a_name_in_a_plot_is_drawn_letter_for_letter():
    def drawn(label, **properties):
        figure, axes = plotting.new_figure()
        axes.set_title(label, **properties)
        return plotting.encode(figure, "png")

    assert drawn(plotting.literal(r"$\frac$ and $x^2$")) == drawn(r"$\frac$ and $x^2$", parse_math=False)
    _, axes = plotting.new_figure()
    axes.plot([0], label=plotting.literal("_mine"))
    assert len(axes.legend().get_texts()) == 1


def test_latex_has_no_ligatures_and_no_line_breaks_from_a_name():
    assert markup.latex_text("a--b\n\nc") == "a-{}-b??c"


def test_latex_is_ascii_and_keeps_names_apart():
    assert markup.latex_text("γ ≈ é ą") == r"$\gamma$ $\approx$ \'{e} $\langle$U+0105$\rangle$"
    assert markup.latex_text(" a  b ") == "~a ~b~"
    characters = [one for one in map(chr, range(0x3100)) if one.isprintable() and unicodedata.is_normalized("NFC", one)]
    texts = set(map(markup.latex_text, characters))
    assert len(texts) == len(characters) and all(map(str.isascii, texts))


@pytest.mark.parametrize("working", [[], ["priority"]])
def test_failed_rows_are_listed_and_left_out(tmp_path, working):
    page, _, _ = swept(tmp_path, networks=["paper"], agents=["ssp:window=-1", *working], seeds=1)
    assert [row[0] for rows in page.tables.get("ranked", []) for row in rows[1:]] == working
    assert "ssp:window=-1, 1 run, first on paper, V = 100: window must be" in page.text


def test_a_missing_edited_or_newer_sweep_is_refused(tmp_path):
    def error():
        found = CliRunner().invoke(app, ["report", str(tmp_path)]).exception
        assert isinstance(found, InputError)
        return str(found)

    assert "holds no finished sweep" in error()
    saved = (FIXTURE / "sweep.json").read_text()
    for damaged in (saved[:-50], saved.replace('"slots": 100000', '"slots": 1000000')):
        (tmp_path / "sweep.json").write_text(damaged)
        assert "damaged or was edited" in error()
    (tmp_path / "sweep.json").write_text(json.dumps({**json.loads(saved), "mdpnet_sweep": 99}))
    assert "Update mdpnet" in error()
