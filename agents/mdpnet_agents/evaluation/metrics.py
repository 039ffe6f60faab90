"""Turns the totals of one run into its metrics and curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mdpnet_agents.evaluation.runner import CURVE_POINTS, curve_slots
from mdpnet_agents.evaluation.statistics import GROWTH_STEPS
from mdpnet_agents.evaluation.totals import OVERRIDDEN, PENALTY, REPAIRED, Totals
from mdpnet_agents.solvers.bounds.best import caveats, lower_bound
from mdpnet_agents.solvers.duals import InfeasibleError, capacity
from mdpnet_agents.solvers.duals.exact import settled
from mdpnet_agents.solvers.frames.problem import Problem, TableTooLargeError
from mdpnet_agents.solvers.holding import solution
from mdpnet_agents.utils.progress import Progress
from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.errors import TooLargeError, UnsolvedError, UnsupportedError
from mdpnet_env.mdp.rules import MDPDynamics
from mdpnet_env.network import queues as tables
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Floats

Metrics: TypeAlias = dict[str, Any]  # Each a number or a list of numbers; NaN where it is undefined.

TRACE_NOTE = (
    "A trace is not i.i.d., so the optimum, which uses its empirical distribution, is a reference and no bound."
)


@dataclass(frozen=True)
class Reference:
    """What runs on one problem are measured against, and the prices of what they leave in the queues."""

    optimum: float | None  # With a trace, only a reference.
    prices: Floats  # What the adjusted penalty charges for a unit left in Θ.
    feasible: bool | None  # None if it is not known.
    notes: tuple[str, ...] = ()
    bound: float | None = None  # No policy's average penalty is lower. It is the optimum, if there is one.
    bound_prices: Floats | None = None  # The prices that prove the bound, where they are not `prices`.
    bound_method: str | None = None
    held_prices: tuple[float, ...] = ()  # What it charges for a packet left in each delay queue, if anything.
    uncounted: float = 0.0  # The share of a run that `queue_cost` leaves out.

    @classmethod
    def of(cls, problem: Problem, progress: Progress | None = None) -> "Reference":
        """Solve for the optimum, or failing that for a lower bound."""
        dynamics = problem.dynamics
        network = dynamics if isinstance(dynamics, NetworkDynamics) else None
        notes: tuple[str, ...] = (TRACE_NOTE,) if dynamics.has_traces else ()
        overload = capacity.overload(network) if network else None
        guessed, rule = _guessed_prices(dynamics)
        if network and network.holding:
            return cls._capped(network, overload, guessed, rule, progress or (lambda _: None))
        try:
            found = lower_bound(problem, progress=progress)
        except InfeasibleError as error:
            if overload or not network or capacity.traced_channels(network) < 2:
                return cls(None, guessed, False, (f"{error} {rule}", *notes))
            reason = "With its traces taken as independent the network is infeasible, so there is no optimum."
            return cls(None, guessed, None, (f"{reason} {rule}", *notes))
        except (TooLargeError, UnsolvedError, UnsupportedError) as error:
            reason = f"No optimum was computed. {error.reason if isinstance(error, TableTooLargeError) else error}"
            return cls(None, guessed, False if overload else None, (f"{overload or reason} {rule}".strip(), *notes))
        if overload:
            return cls(None, guessed, False, (f"{overload} {rule}", *notes))
        bound, method = (found.value, found.method) if found.certified else (None, None)
        notes = (*notes, *caveats(dynamics, found.method))
        if found.exact or found.method == "optimum":
            return cls(found.value, found.duals, True, notes, bound, None, method)
        if dynamics.has_memory or dynamics.hidden or not dynamics.renewal_probability:
            note = "No optimum was computed. What is left in the queues is charged at the prices of the lower bound."
            return cls(None, found.duals, None, (note, *notes), bound, None, method)
        return cls(None, guessed, None, (f"No optimum was computed. {rule}", *notes), bound, found.duals, method)

    @classmethod
    def _capped(
        cls, network: NetworkDynamics, overload: str | None, prices: Floats, rule: str, progress: Progress
    ) -> "Reference":
        """Under holding costs, take the bound that is shipped, or one that seconds can give."""
        if overload:
            return cls(None, prices, False, (overload,))
        try:
            found = solution.shipped(network) or settled(network, progress, solution.QUICK)
        except (TooLargeError, UnsolvedError, InfeasibleError):
            return cls(None, prices, None, ("No bound was computed. For up to three queues, try mdpnet optimum.",))
        except UnsupportedError as error:
            return cls(None, prices, None, (f"No bound was computed. {error} {rule}".strip(),))
        note = "The bound has not settled, and may lie well below the optimum. mdpnet optimum raises the caps further."
        return cls(None, prices, True, () if found.settled else (note,), found.value, None, "capped")


def _guessed_prices(dynamics: Dynamics) -> tuple[Floats, str]:
    """Return prices of Θ for a problem without an optimum, and a sentence that states them."""
    worth = 1.0
    if isinstance(dynamics, NetworkDynamics):
        # The slot that would have sent a stability packet can instead save a delay queue's whole batch.
        rates, queues = dynamics.split(dynamics.high)["channels"], dynamics.queues[dynamics.rules.links["queue"]]
        worth = float((np.minimum(rates, queues["buffer"]) * queues["drop_cost"] * queues["delayed"]).max()) or 1.0
    rule = (
        f"A packet left in a stability queue counts as {'one drop' if worth == 1 else f'{worth:g} drops'}, and "
        "there is no gap. That price is a guess, so compare only rows with a similar ΣQ."
    )
    prices = np.repeat([0.0, worth], [dynamics.layout.limit_count, dynamics.layout.stability_count])
    if isinstance(dynamics, NetworkDynamics) and dynamics.holding:  # Those packets are paid for as they wait.
        prices[dynamics.layout.limit_count :] *= dynamics.queues["holding_cost"][dynamics.delay_count :] == 0
        rule = rule.replace("queue counts", "queue without a holding cost counts") if prices.any() else ""
    return prices, rule


def uncharged_drops(dynamics: Dynamics) -> float:
    """Return the most penalty that a run can put off by ending with full delay buffers."""
    if not isinstance(dynamics, NetworkDynamics):
        return 0.0
    return float(dynamics.delay_queues["buffer"] @ dynamics.delay_queues["drop_cost"])


def dropping_note(dynamics: Dynamics, drops: float) -> str | None:
    """Return advice for a policy with these drops a slot, if they are nearly all that arrives."""
    if not isinstance(dynamics, NetworkDynamics) or dynamics.queues["holding_cost"].any() or not dynamics.delay_count:
        return None
    arrivals = dynamics.means[0, : dynamics.delay_count] @ dynamics.delay_queues["drop_cost"]
    if drops <= 0.9 * arrivals:
        return None
    return (
        f"Nearly every packet of the delay queues is dropped ({min(drops / arrivals, 1):.0%}). Learners often settle "
        "on that early. Bound the features and scale the reward, as a Shaped id such as mdpnet/PaperShaped-v0 does "
        "for any network, and if that is not enough start with a larger entropy bonus."
    )


def _limit_sizes(dynamics: Dynamics, means: Floats, limit_costs: Floats) -> Floats:
    """Return the size of each limit, against which its mean cost is judged, given the mean observation."""
    if isinstance(dynamics, MDPDynamics):
        # For y = use − limit with a use that can be zero, the most negative y is the limit.
        return np.asarray(0.0 - dynamics.tables.costs[..., 1 : 1 + len(limit_costs)].min(axis=(0, 1, 2, 3), initial=0))
    assert isinstance(dynamics, NetworkDynamics)
    limits, backlogs = dynamics.limits, np.append(means[dynamics.layout.state], 0.0)
    # Where y = z − size, a limit on delay counts only the packets admitted.
    return np.where(limits["per_held"], backlogs[limits["queue"]] - limit_costs, tables.limit_sizes(limits, means))


def _allowance(dynamics: Dynamics, prices: Floats, largest: float, final: Floats) -> float:
    """Return the total by which a run that ends in this observation can honestly undercut the bound, noise apart."""
    if dynamics.holding:  # A run from empty holds fewer packets for a long time, so none is judged.
        return np.inf
    # A costly event can be too rare to show in the run, and so in its standard error. Allow for ten of them.
    unseen = 10 * largest * prices.max(initial=1)
    if not isinstance(dynamics, NetworkDynamics):  # The last frame's cost can be put off.
        return float(unseen + 2 * largest * (1 + prices.sum()) / dynamics.renewal_probability)
    limits, held = dynamics.queue_limits, final[dynamics.layout.state]
    # A packet that is still held may yet be dropped, which also counts under a limit on delay or loss.
    credits = prices[: len(limits)] * tables.drop_factors(limits) @ held[limits["queue"]]
    return float(unseen + held @ dynamics.delay_queues["drop_cost"] + credits)


def _growth(sums: Floats, times: Floats) -> Floats:
    """Return the changes in mean backlog between twentieths of the run, over its second half: of ΣQ, then each Q."""
    if len(times) < CURVE_POINTS:
        return np.zeros((GROWTH_STEPS, 1 + sums.shape[1]))
    edges = np.arange(GROWTH_STEPS - 1, 2 * GROWTH_STEPS + 1) * CURVE_POINTS // (2 * GROWTH_STEPS) - 1
    means = np.diff(np.column_stack([sums.sum(axis=1), sums])[edges], axis=0) / np.diff(times[edges])[:, None]
    return np.diff(means, axis=0)


def _by_queue(dynamics: Dynamics, last: Totals, slots: int) -> Metrics:
    """Return each queue's means in a unit of time, with the delays that Little's law gives."""
    if not isinstance(dynamics, NetworkDynamics):
        return {}
    sums, end = dynamics.split(last.seen), dynamics.split(last.observation)
    backlog, left = (np.r_[parts["delay_backlog"], parts["stability_backlog"]] for parts in (sums, end))
    drops, time = np.pad(last.drops, (0, dynamics.layout.stability_count)), slots / dynamics.clock_rate
    admitted = sums["arrivals"] - drops
    entered = admitted + last.joined if dynamics.listed else admitted
    waited = (backlog + left) / dynamics.clock_rate  # Backlogs are counted as each slot ends.
    return {
        "queue_backlog": ((backlog + left) / slots).tolist(),
        "queue_drops": (drops / time).tolist(),
        "queue_throughput": ((entered - left) / time).tolist(),
        "queue_delay": (waited / np.where(entered > 0, entered, np.nan)).tolist(),
        "mean_delay": float(waited.sum() / admitted.sum()) if admitted.sum() > 0 else np.nan,
    }


def _queue_costs(dynamics: Dynamics, history: Sequence[Totals], times: Floats, uncounted: float) -> Metrics:
    """Each queue's part of the penalty."""
    if not isinstance(dynamics, NetworkDynamics):
        return {}

    def paid(totals: Totals) -> Floats:
        parts = dynamics.split(totals.seen + totals.observation)
        costs = np.r_[parts["delay_backlog"], parts["stability_backlog"]] * dynamics.queues["holding_cost"]
        costs[: dynamics.delay_count] += totals.drops * dynamics.delay_queues["drop_cost"]
        return np.asarray(costs)

    first = round(uncounted * len(times)) - 1
    before, start = (paid(history[first]), times[first]) if first >= 0 else (0.0, 0.0)
    return {"queue_cost": ((paid(history[-1]) - before) / (times[-1] - start)).tolist()}


def measure(
    dynamics: Dynamics, largest_cost: float, reference: Reference, V: float, slots: int, history: Sequence[Totals]
) -> tuple[Metrics, dict[str, Floats]]:
    """Compute a run's time averages and curves from its totals at each of the `curve_slots`."""
    layout, last, times = dynamics.layout, history[-1], np.array(curve_slots(slots), dtype=np.float64)

    def by_stretch(totals: Any) -> Floats:
        return np.asarray(np.diff(totals, axis=0, prepend=0).T / np.diff(times, prepend=0)).T

    penalties = np.array([totals.scalars[PENALTY] for totals in history])
    thetas = np.array([totals.observation[layout.queues] for totals in history])
    seen = np.array([totals.seen for totals in history])
    held, waited = seen[:, layout.state][:, : dynamics.delay_count], seen[:, layout.stability_backlog].sum(axis=1)
    left = (thetas * reference.prices).sum(axis=1)
    if reference.held_prices:
        left += [totals.observation[layout.state] @ reference.held_prices for totals in history]
    curves = {
        "slot": times,
        "penalty": by_stretch(penalties),
        "adjusted_penalty": (penalties + left) / times,
        "delay_backlog": by_stretch(held),
        "stability_backlog": by_stretch(waited),
    }
    backlog, admitted = held[-1] / slots, last.seen[: dynamics.delay_count] / slots - last.drops / slots
    adjusted, limit_costs = float(curves["adjusted_penalty"][-1]), last.costs[: layout.limit_count] / slots
    quarters = np.diff(np.interp(np.linspace(0, slots, 5), np.r_[0, times], np.r_[0, waited])) / (slots / 4)
    gap = np.nan if reference.optimum is None else adjusted - reference.optimum
    growth = _growth(seen[:, layout.stability_backlog], times)
    prices = reference.prices if reference.bound_prices is None else reference.bound_prices
    charged = penalties + (thetas * prices).sum(axis=1)
    bound_gap = np.nan if reference.bound is None else float(charged[-1] / slots - reference.bound)
    metrics = {
        "penalty": float(penalties[-1] / slots),
        "adjusted_penalty": adjusted,
        "gap": gap,
        "delay_backlog": backlog.tolist(),
        "delay": (backlog / np.where(admitted > 0, admitted, np.nan)).tolist(),
        "stability_backlog": float(waited[-1] / slots),
        # The drift rewards of a run from empty telescope to −(L(T) + V·Σy₀).
        "reward": float(0.0 - (0.5 * (thetas[-1] ** 2).sum() + V * penalties[-1]) / slots),
        "repaired": float(last.scalars[REPAIRED] / slots),
        "overridden": float(last.scalars[OVERRIDDEN] / slots),
        "limit_cost": limit_costs.tolist(),
        "limit_size": _limit_sizes(dynamics, last.seen / slots, limit_costs).tolist(),
        "quarter_backlog": quarters.tolist(),
        "growth": growth.mean(axis=0).tolist(),
        "growth_variance": growth.var(axis=0, ddof=1).tolist(),
        "bound_gap": bound_gap,
        "bound_margin": bound_gap + _allowance(dynamics, prices, largest_cost, last.observation) / slots,
        "bound_error": float(by_stretch(charged).std() / np.sqrt(len(times))),
    }
    metrics |= _queue_costs(dynamics, history, times, reference.uncounted)
    return metrics | _by_queue(dynamics, last, slots), curves
