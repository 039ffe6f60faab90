"""Makes a trained policy keep its limits and its budget, with little to spare.

Learned prices hold the constraints on average over training, so the last policy is as likely to be just outside them as
just inside. Two numbers mend that: one is added to the logits of dropping, and one to those of serving a delay queue.
They act first where the policy was nearly indifferent. A short search, on training seeds, finds the pair with the
fewest drops among those that are inside every constraint by more than the noise of scoring.
"""

import warnings

import numpy as np
from scipy.optimize import minimize

from mdpnet_agents.controllers.base import Setting
from mdpnet_agents.evaluation.metrics import Reference
from mdpnet_agents.evaluation.protocol import Evaluation
from mdpnet_agents.policies.agent import agent_of
from mdpnet_agents.policies.saved import Design, SavedPolicy
from mdpnet_agents.registry.contender import Contender
from mdpnet_agents.rl.trainer import stream_seed
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.tasks import TOLERANCE
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.arrays import Floats
from mdpnet_env.utils.checks import printable

RUNS, SLOTS = 32, (500, 100_000)  # A trial has half to all the slots of the training, within this range for each run.
FILLING = 400  # Slots for each packet of the budget. A shorter run from empty would understate a scored run's ΣQ.
STANDARD_ERRORS = 3.5  # Of one trial. They cover its noise and that of the scored runs.
FIRST_STEP, LAST_STEP, TRIALS = 1.5, 0.1, 14
RESCUES = (0.25, 0.5, 1, 2, 4, 8, 16)  # Further biases to drop, which eases every constraint, if no trial was inside.
SPARE = 0.002  # The search closes in on its constraints from both sides, so it aims a little inside.


def _directions(design: Design) -> Floats:
    """Two rows, by the actor's output: how much its choice drops, and whether it serves a delay queue."""
    dynamics, heads = design.config.dynamics, design.architecture.heads
    assert isinstance(dynamics, NetworkDynamics)
    picks = [at < dynamics.rules.servers for at in range(len(dynamics.layout.action_sizes))]
    components = list(zip(picks, map(np.arange, dynamics.layout.action_sizes), strict=True))
    dropping = [(not pick) * choices / max(choices[-1], 1) for pick, choices in components]
    serving = [pick * ((choices > 0) & (choices <= dynamics.delay_count)) for pick, choices in components]
    if design.config.options.multi:
        return np.array([np.concatenate(row)[np.unique(heads, return_index=True)[1]] for row in (dropping, serving)])
    return np.array([np.sum(np.meshgrid(*row, indexing="ij"), axis=0).ravel() for row in (dropping, serving)])


def biased(saved: SavedPolicy, biases: tuple[float, ...]) -> SavedPolicy:
    """Add the biases to the logits of dropping and of serving a delay queue."""
    name = f"actor.{saved.design.metadata.depth}.bias"
    moved = (saved.weights[name] + np.array(biases) @ _directions(saved.design)).astype(np.float32)
    return saved._replace(weights={**saved.weights, name: moved})


def _trial(saved: SavedPolicy) -> tuple[float, Floats]:
    """The drops, and the share by which each constraint may be past the suite's tolerance."""
    metadata, problem = saved.design.metadata, problem_of(saved.design.config.dynamics)
    budget, first = float(metadata.settings["stability_backlog"]), stream_seed(metadata.seed, 2**32)
    slots = int(np.clip(np.clip(FILLING * budget, metadata.steps // (2 * RUNS), metadata.steps // RUNS), *SLOTS))
    unpriced = Reference(None, np.zeros(len(problem.dynamics.cost_names)), True, ())
    evaluation = Evaluation(problem, metadata.V, slots, list(range(first, first + RUNS)), True, given=unpriced)
    agent = agent_of(saved, Setting(problem, metadata.V, multi=True))
    runs = [run for run, _ in evaluation.play([[Contender(agent)]], workers=1)[0][0]]
    costs = np.array([[*run["limit_cost"], run["stability_backlog"] - budget] for run in runs])
    sizes = np.maximum(np.mean([[*run["limit_size"], budget] for run in runs], axis=0), 1e-9)
    worst = costs.mean(axis=0) + STANDARD_ERRORS * costs.std(axis=0, ddof=1) / RUNS**0.5
    return float(np.mean([run["penalty"] for run in runs])), worst / sizes - TOLERANCE


def trimmed(saved: SavedPolicy) -> tuple[SavedPolicy, tuple[float, ...]]:
    """Return the policy just inside its constraints, and the biases. If none bring it there, warn and leave it."""
    tried: dict[tuple[float, ...], tuple[float, Floats]] = {}

    def trial(biases: Floats) -> tuple[float, Floats]:
        if (key := tuple(map(float, biases))) not in tried:
            tried[key] = _trial(biased(saved, key))
        return tried[key]

    def room(biases: Floats) -> Floats:
        return -np.log(np.maximum(1 + trial(biases)[1] + SPARE, 1e-3))  # A long queue grows by factors.

    last = minimize(
        lambda biases: np.log(trial(biases)[0] + 1e-6),
        np.zeros(2),
        method="COBYLA",
        constraints={"type": "ineq", "fun": room},
        tol=LAST_STEP,
        options={"rhobeg": FIRST_STEP, "maxiter": TRIALS},
    ).x
    for more in RESCUES:
        if trial(last)[1].max() <= 0 or trial(last + np.array([more, 0]))[1].max() <= 0:
            break
    inside = [biases for biases, (_, excess) in tried.items() if excess.max() <= 0]
    best = min(inside, key=lambda biases: tried[biases][0], default=(0.0, 0.0))
    if not inside:
        names = [*saved.design.config.dynamics.cost_names[: len(tried[best][1]) - 1], "its budget on ΣQ"]
        warnings.warn(
            f"The policy may exceed {printable(names[tried[best][1].argmax()])}. Train for more steps, or check with "
            "mdpnet lower-bound that the budget can be met.",
            stacklevel=1,
        )
    return biased(saved, best), best
