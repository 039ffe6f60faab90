"""Measures `index` on reserved seeds: on the presets, and on random networks that played no part in tuning it.

Usage: python scripts/check_index.py [presets] [unseen] [small]   (all by default)

`small` also plays `dynamic-programming`. It exits with 1 if either breaks a limit or the budget, or scores more than
5 points under `backlog-weight`.
"""

import contextlib
import itertools
import sys

import numpy as np

from mdpnet_agents import lower_bound
from mdpnet_agents.evaluation.metrics import Reference
from mdpnet_agents.evaluation.protocol import Evaluation, named_rows
from mdpnet_agents.solvers.bounds.relaxed import solve_relaxed
from mdpnet_agents.suite import make_task, run_suite
from mdpnet_env import random_network
from mdpnet_env.core.dynamics import DEFAULT_V
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.errors import InputError

BUDGETS = {
    "paper": 30,
    "delay": 30,
    "two-flows": 30,
    "fading": 20,
    "crowded": 300,
    "bursty": 50,
    "hidden": 50,
    "cell": 120,
    "city": 480,
}
FIRST_UNSEEN_SEED = 7000  # The rule and its constants were chosen on the presets and on draws of seeds below 100.
SIZES = (6, 9, 12, 24, 48)
KINDS = ((True, False), (True, True), (False, False), (True, True), (True, False), (False, True))  # Memory, hidden.
SMALL_SEEDS = range(9000, 9050)  # The controllers were corrected on draws of seeds below 100.
FEATURES = ("events", "conflicts", "tight", "memory", "batches")
MOST_BEHIND = 5.0
LEAST_BOUND = 0.02  # Fewer drops are measured too roughly to compare scores.


def measure(label, network, budget, slots=10**6, seeds=5, reference=None):
    """Print a row, and return it with its largest use of a limit and its use of the budget."""
    evaluation = Evaluation.checked(network, DEFAULT_V, slots, seeds, reference=reference)
    rows = named_rows([f"index:stability_backlog={budget}"], evaluation)
    row = evaluation.score(rows, None, None)[0]
    backlogs = np.array(row.delay_backlog)[dynamics_of(network).limits["queue"]]
    limit, used = (backlogs / (backlogs - row.limit_cost)).max(), row.stability_backlog / budget
    drops = f"drops {row.penalty:.4f}  adjusted {row.adjusted_penalty:.4f}"
    uses = f"ΣQ {row.stability_backlog:6.1f} of {budget:<4} limits {limit:.3f}"
    print(f"{label:<30}{row.verdict:<10}{drops}  {uses}", end="")
    return row, limit, used


def presets():
    for name, budget in BUDGETS.items():
        measure(name, name, budget)
        print(flush=True)


def unseen():
    """Short runs from empty, which is where limits are hardest to meet. The relaxed bound is loose with few servers."""
    results = []
    for seed, (size, (memory, hidden)) in enumerate(itertools.product(SIZES, KINDS), FIRST_UNSEEN_SEED):
        stable = size // 3
        network = random_network(
            seed, delay_queues=size - stable, stability_queues=stable, memory=memory, hidden=hidden
        )
        label = f"{size} queues, {'memory' if memory else 'i.i.d.'}, {'hidden' if hidden else 'seen'}"
        free = solve_relaxed(dynamics_of(network))  # For the prices of what is left. An optimum can take minutes.
        reference = Reference(None, free.duals, None, bound=free.value)
        row, limit, used = measure(label, network, 15 * stable, 100_000, 8, reference)
        bound = solve_relaxed(dynamics_of(network), 15 * stable).value
        print(f"  bound {bound:.4f}, {bound / row.adjusted_penalty:.0%} of the drops", flush=True)
        results.append((size, row.verdict == "ok", limit, used, bound / row.adjusted_penalty))
    sizes, ok, limits, used, shares = np.array(results).T
    print(f"{ok.sum():.0f} of {len(ok)} ok. Most use of a limit {limits.max():.3f}, of the budget {used.max():.3f}.")
    for label, chosen in [*((f"{size} queues", sizes == size) for size in SIZES), ("all", sizes > 0)]:
        print(f"Bound ÷ drops, {label}: mean {shares[chosen].mean():.0%}, worst {shares[chosen].min():.0%}")


def draw_network(rng, features):
    """Two to five queues with about as many arrivals as their servers can send, or more."""
    delayed, stable = int(rng.integers(1, 3)), int(rng.integers(1, 3)) + ("conflicts" in features)
    count, most = delayed + stable, 2 if "batches" in features else 1
    network = {"renewal_probability": float(rng.choice([0, 0.01, 0.05])), "buffer": int(rng.integers(2, 7))}
    if "conflicts" in features:
        ring = [[queue, (queue + 1) % count] for queue in range(count)]
        network |= {"servers": int(rng.integers(2, 4)), "conflicts": ring[: rng.integers(1, count + 1)]}
    capacity = most**0.5 * (1.6 if "conflicts" in features else 0.85)
    loads = np.repeat([rng.uniform(0.4, 0.9), rng.uniform(0.4, 0.8)], [delayed, stable]) * capacity
    parts = np.r_[rng.dirichlet([4] * delayed), rng.dirichlet([4] * stable)]
    chances = np.r_[np.minimum(loads * parts / (most + 1) * 2, 0.8), np.minimum(rng.uniform(0.5, 1.2, count), 1)]

    def source(chance):
        if "memory" in features and chance < 0.9 and rng.random() < 0.5:
            return {"mean": chance, "burst": rng.uniform(1.5, 5) / (1 - chance)}
        return [1 - chance, *[chance / most] * most]

    if "events" in features:
        shares = rng.dirichlet([4] * rng.integers(3, 7))
        rows = (rng.random((len(shares), 2 * count)) < chances) * rng.integers(1, most + 1, (len(shares), 2 * count))
        rows[0] = np.repeat([0, 1], count)  # Or a queue might need every slot of its channel, and never shorten.
        network["events"] = [
            {"probability": share, "arrivals": row[:count], "channels": row[count:]}
            for share, row in zip(shares.tolist(), rows.tolist(), strict=True)
        ]
        queues = [{} for _ in range(count)]
    else:
        queues = [{"arrivals": source(one), "channel": source(two)} for one, two in chances.reshape(2, -1).T.tolist()]
        if "memory" in features and rng.random() < 0.3:
            network["channel_state"] = "hidden"
    for queue in queues[:delayed]:
        tight = "tight" in features and queue is queues[0]
        if rng.random() < 0.6:
            queue["max_backlog"] = 10 ** rng.uniform(-3, -0.7) if tight else rng.uniform(0.3, 2.5)
        else:
            queue["max_delay"] = rng.uniform(1, 2.5) if tight else rng.uniform(2.5, 8)
    return network | {"delay_queues": queues[:delayed], "stability_queues": queues[delayed:]}


def contested(network):
    """Whether the stability queues cost drops. Where they do not, every controller scores about the same."""
    return lower_bound(network).duals[-len(network["stability_queues"]) :].max() > 0.1


def draw_task(seed):
    """A task with one of the features in turn, and each other one by chance. It is drawn until it can be scored."""
    rng = np.random.default_rng(seed)
    features = {FEATURES[seed % len(FEATURES)], *(feature for feature in FEATURES if rng.random() < 0.15)}
    if "events" in features:
        features.discard("memory")
    while True:
        network, budget = draw_network(rng, features), int(rng.choice([3, 5, 10, 30, 80]))
        # A bound does not prove that the budget can be met. Giving the stability queues priority does.
        free = Reference(None, np.zeros(len(dynamics_of(network).cost_names)), None)
        evaluation = Evaluation.checked(network, DEFAULT_V, 20_000, [0], reference=free)
        least = evaluation.score(named_rows(["backlog-weight:stability_backlog=0.01"], evaluation), None, None)[0]
        with contextlib.suppress(InputError):
            if least.stability_backlog < 0.6 * budget and ("tight" in features or contested(network)):
                task = make_task(network, budget, name=f"{seed} {' '.join(sorted(features))}", progress=False)
                if task.bound >= LEAST_BOUND:
                    return task


def small():
    names, gaps, broken = ["backlog-weight", "index", "dynamic-programming"], [], []
    for task in map(draw_task, SMALL_SEEDS):
        results = [run_suite(name, tasks=task, workers=1, progress=False).agents[0].tasks[task.name] for name in names]
        scores = np.array([result.score or 0.0 for result in results])  # 0 if over a limit or the budget.
        print(
            f"{task.name:<40}",
            *map("{} {:5.1f} ".format, names, scores),
            flush=True,
        )
        gaps.append(scores[0] - scores)
        broken.append(scores == 0)
    for name, behind, over in zip(names, np.transpose(gaps), np.transpose(broken), strict=True):
        print(f"{name}: {over.sum()} of {len(over)} broke a constraint", end="")
        print(f"; points ahead of {names[0]}: mean {-behind.mean():.1f}, least {-behind.max():.1f}")
    if np.any(np.array(broken)[:, 1:]) or np.max(gaps) > MOST_BEHIND:
        sys.exit(1)


PARTS = {"presets": presets, "unseen": unseen, "small": small}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
