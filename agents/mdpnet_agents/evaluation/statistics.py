"""Gives verdicts and confidence intervals. Metrics come as arrays whose first two axes are policies and seeds."""

from collections.abc import Mapping

import numpy as np
from scipy.special import stdtrit

from mdpnet_env.utils.arrays import Flags, Floats

VERDICTS = ("ok", "infeasible", "growing", "violates", "too-short", "below-bound")  # In the order of a table.
LEAST_SLOTS = 10**5
FULL_SLOTS = 10**6
FULL_SEEDS = 5
LIMIT_TOLERANCE = 0.01
GROWTH_STEPS = 10  # The changes in mean backlog between twentieths of a run, over its second half.

# The levels of the tests for growth in ΣQ and in any one queue. They hold for a random walk. A stable queue returns to
# its mean, so it passes far more often: scripts/check_verdicts.py measures how often.
_TOTAL_LEVEL, _QUEUE_LEVEL = 0.02, 0.001
_BOUND_ERRORS = 4.5  # A policy that attains the optimum lies this many standard errors below it once in 100,000 times.


def growing(
    metrics: Mapping[str, Floats], slots: int, total: float = _TOTAL_LEVEL, single: float = _QUEUE_LEVEL
) -> Flags:
    """Tell for each policy whether ΣQ, or one queue, rises by more than its own fluctuations explain."""
    if "growth" not in metrics:  # Older sweep folders hold only ΣQ by quarter, and keep the rule that judged them.
        third, fourth = metrics["quarter_backlog"].mean(axis=1).T[2:]
        return np.asarray(fourth - third > np.minimum(0.001 * slots / 4, np.maximum(0.25 * third, 5)))
    _, seeds, columns = metrics["growth"].shape
    levels = np.r_[total, np.full(columns - 1, single / max(columns - 1, 1))]
    error = np.sqrt(metrics["growth_variance"].mean(axis=1) / (GROWTH_STEPS * seeds))
    rounding = 1e-9 * metrics["stability_backlog"].mean(axis=1)[:, None]
    threshold = stdtrit((GROWTH_STEPS - 1) * seeds, 1 - levels) * error + rounding
    return np.asarray((metrics["growth"].mean(axis=1) > threshold).any(axis=1))


def below_bound(metrics: Mapping[str, Floats]) -> bool:
    """Tell whether some policy beats the bound by more than noise and the end of its runs explain."""
    if "bound_margin" not in metrics:
        return False
    margins, errors = metrics["bound_margin"], metrics["bound_error"]
    return bool((margins.sum(axis=1) < -_BOUND_ERRORS * np.linalg.norm(errors, axis=1)).any())


def verdict(metrics: Mapping[str, Floats], slots: int, feasible: bool | None = None) -> str:
    """Judge a row. One of several policies gets its worst policy's verdict.

    Limits are judged on the means over seeds, since a t-test would fail controllers that sit right on a limit.
    """
    if below_bound(metrics):
        return "below-bound"
    if slots < LEAST_SLOTS:
        return "too-short"
    if (metrics["limit_cost"].mean(axis=1) > LIMIT_TOLERANCE * metrics["limit_size"].mean(axis=1) + 1e-12).any():
        return "violates"
    if growing(metrics, slots).any():
        return "growing"
    return "infeasible" if feasible is False else "ok"


def interval(values: Floats, baseline: Floats | None = None) -> Floats | None:
    """Return the 95% interval of a row's mean, or of its difference from a baseline on the same seeds.

    Seeds and each row's policies are independent sources of noise. Each gets a t-interval with its own degrees of
    freedom, and the half-widths add in quadrature (Banerjee's interval). Welch's pooled degrees of freedom cover too
    little when a source has few samples. Two rows of one size can share some, and get half of what Welch would add.

    Returns:
        (low, high) on the last axis, or None with one seed.
    """
    if (seeds := values.shape[1]) < 2:
        return None
    by_seed = values.mean(axis=0) - (0 if baseline is None else baseline.mean(axis=0))
    seed_variance = by_seed.var(axis=0, ddof=1) / seeds
    sources = []  # For each row of several policies, the variance that they give its mean, and its degrees of freedom.
    for row in (values, baseline):
        if row is not None and (policies := len(row)) > 1:
            sources.append((row.mean(axis=1).var(axis=0, ddof=1) / policies, policies - 1))
            if seeds >= FULL_SEEDS:  # Both variances hold the interaction of policies and seeds. Count it once.
                interaction = (row - row.mean(axis=0)).var(axis=1, ddof=1).sum(axis=0) / (policies - 1)
                seed_variance = np.maximum(seed_variance - interaction / (policies * seeds), 0)
    if len(sources) == 2 and sources[0][1] == sources[1][1]:
        (own, count), (other, _) = sources
        share = np.divide(own, own + other, out=np.ones_like(own), where=own + other > 0)
        sources = [(own + other, (count + count / (share**2 + (1 - share) ** 2)) / 2)]
    squares = [stdtrit(count, 0.975) ** 2 * variance for variance, count in [(seed_variance, seeds - 1), *sources]]
    mean, half = by_seed.mean(axis=0), np.sqrt(np.sum(squares, axis=0))
    return np.stack([mean - half, mean + half], axis=-1)
