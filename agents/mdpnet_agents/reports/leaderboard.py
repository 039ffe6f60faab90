"""`mdpnet leaderboard`: a page that ranks the built-in agents on the classic presets, within budgets of mean ΣQ."""

from collections.abc import Sequence

from mdpnet_agents.evaluation.comparison import Comparison, verdict_legend
from mdpnet_agents.evaluation.protocol import compare
from mdpnet_agents.evaluation.result import Result
from mdpnet_agents.registry import builtin
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.utils import tables
from mdpnet_agents.utils.progress import Progress, part_of
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.network import CLASSIC_PRESETS

BUDGETS = (10, 100, 1000)  # Mean packets for each stability queue.

_HEAD = """# Leaderboard

`mdpnet leaderboard` writes this page. Runs: {slots:,} slots, {seeds} reserved seeds, V = 100 unless a row says
otherwise. For one score over all the benchmark's tasks, run `mdpnet suite`.

Long queues buy low drops, so rows are ranked within budgets of mean ΣQ: 10, 100 and 1,000 packets for each
stability queue. Only rows with the verdict `ok` are ranked, by adjusted drops. A rank follows the mean alone,
so read it with the 95% intervals beside it. The column against `anchored` is paired on the same seeds, and shows a real
difference where its interval excludes zero. mdpnet's docs/judging.md defines the metrics.
"""


def ranks(rows: Sequence[Result], budget: float) -> dict[str, int]:
    """Return the rank of each ok row within the budget, by its mean. Only equal means share one."""
    means = {row.agent: row.adjusted_penalty for row in rows if row.verdict == "ok" and row.stability_backlog <= budget}
    return {agent: 1 + sum(other < mean for other in means.values()) for agent, mean in means.items()}


def _section(preset: str, comparison: Comparison, queues: int) -> str:
    columns = {f"rank, ΣQ ≤ {queues * budget:,}": ranks(comparison.rows, queues * budget) for budget in BUDGETS}
    cells = [["agent", "verdict", "adjusted drops", "vs `anchored`", "gap", "ΣQ", *columns]]
    for row in comparison.rows:
        adjusted = tables.with_interval(row.adjusted_penalty, row.ci95["adjusted_penalty"], ".4f")
        versus = "" if row.agent == "anchored" else tables.with_interval(row.difference, row.ci95["difference"], "+.4f")
        numbers = [adjusted, versus, f"{row.gap:.4f}", f"{row.stability_backlog:,.1f}"]
        places = [str(column.get(row.agent, "")) for column in columns.values()]
        cells.append([f"`{row.agent}`", row.marked_verdict, *numbers, *places])
    legend = "".join(f"\n{line}\n" for line in verdict_legend(comparison.rows))
    table = tables.markdown(cells, words=2)
    return f"## {preset}\n\nThe optimum is {comparison.optimum:.6f} drops a slot.\n\n{table}\n{legend}"


def page(slots: int, seeds: int, workers: int | None, progress: Progress) -> str:
    sections = [_HEAD.format(slots=slots, seeds=seeds)]
    for done, preset in enumerate(CLASSIC_PRESETS):
        problem = problem_of(preset)
        queues = problem.dynamics.layout.stability_count
        # The short-queue setting aims a tenth under the smallest budget.
        variants = [f"anchored:stability_backlog={0.9 * BUDGETS[0] * queues:g}", "anchored:learn=true"]
        variants += [f"{name}:V={V}" for name in ("ssp", "ssp-exact") for V in (10, 1000)]
        agents = builtin.default_names(problem, DEFAULT_V) + variants
        part = part_of(progress, done / len(CLASSIC_PRESETS), (done + 1) / len(CLASSIC_PRESETS))
        table = compare(agents, problem, slots=slots, seeds=seeds, baseline="anchored", workers=workers, progress=part)
        sections.append(_section(preset, table, queues))
    return "\n".join(sections)
