"""The trained policies that come with the package. scripts/retrain.py makes them.

One that was trained for a V is in `weights/PRESET/ALGORITHM`. One that was trained for a task is in
`weights/TASK/ALGORITHM/seed-N` for each training seed, where TASK is `any` if it plays any network.
"""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path

from mdpnet_agents.controllers.base import BuiltInAgent, Setting
from mdpnet_agents.policies.agent import agent_from
from mdpnet_agents.policies.learners import LEARNERS, PORTABLE
from mdpnet_agents.policies.saved import METADATA, Design, read_metadata
from mdpnet_agents.solvers.frames.problem import Problem
from mdpnet_env.errors import InputError
from mdpnet_env.network import PRESETS, Network
from mdpnet_env.network.spec import fingerprint
from mdpnet_env.utils import checks

HOME = Path(__file__).parent / "weights"
ANY = "any"
TRAINING_SEEDS = (0, 1, 2)


def folder_of(place: str, algorithm: str, training_seed: int = 0) -> Path:
    """The folder of the policy for a preset, a task or `ANY`."""
    folder = HOME / place / algorithm
    return folder / f"seed-{training_seed}" if LEARNERS[algorithm].priced else folder


def training_seeds(place: str, algorithm: str) -> list[int]:
    """Those that are shipped for a place or, if it has no policy of its own, for the first that has."""
    place = place if place in _designs(algorithm) else next(iter(_designs(algorithm)), place)
    return [seed for seed in TRAINING_SEEDS if folder_of(place, algorithm, seed).exists()] or list(TRAINING_SEEDS)


@functools.cache
def _designs(algorithm: str) -> dict[str, Design]:
    """By place, with the presets first."""
    places = [*PRESETS, *sorted(path.name for path in HOME.iterdir())]
    folders = {place: folder_of(place, algorithm) for place in places}
    return {place: Design(read_metadata(path)) for place, path in folders.items() if (path / METADATA).exists()}


def presets_of(algorithm: str) -> list[str]:
    """List the presets or tasks for which a policy of this algorithm is shipped."""
    return list(_designs(algorithm))


def is_trained_for(algorithm: str, problem: Problem, V: float) -> bool:
    """Tell whether a shipped policy was trained on this very network and, if V matters to it, for this V."""
    designs = (one for one in _designs(algorithm).values() if LEARNERS[algorithm].priced or one.metadata.V == V)
    return any(fingerprint(one.network) == problem.fingerprint for one in designs)


def place_for(algorithm: str, problem: Problem, V: float, budget: float | None = None) -> str:
    """Find the shipped policy that was trained on this network or, failing that, on any or on one with its spaces."""
    designs, learner = _designs(algorithm), LEARNERS[algorithm]
    if not designs:
        raise InputError(f"No policy of {algorithm} is shipped. Train one, and name its folder.")
    if learner.portable:
        return ANY
    truth = problem.dynamics
    fitting = {
        place: one
        for place, one in designs.items()
        if place != ANY and (one.config.dynamics.spaces, one.config.dynamics.holding) == (truth.spaces, truth.holding)
    }
    matching = [place for place, one in fitting.items() if budget in (None, one.metadata.stability_backlog)]
    for place in matching:
        if fingerprint(designs[place].network) == problem.fingerprint:
            return place
    if learner.linked and not PORTABLE.refusal(truth):
        return ANY
    if matching:
        return matching[0]
    learner.check_network(algorithm, problem.dynamics)  # Or training one would fail too.
    name = next((name for name in PRESETS if fingerprint(Network.load(name)) == problem.fingerprint), "FILE")
    aim = f" --set stability_backlog={budget:g}" if budget else "" if learner.priced else f" --V {V:g}"
    budgets = " or ".join(map("{:g}".format, sorted({one.metadata.stability_backlog or 0 for one in fitting.values()})))
    known = f"has that stability_backlog, only {budgets}" if fitting else "fits this network"
    raise InputError(
        f"No shipped {algorithm} {known}; it was trained on {', '.join(designs)}. Train one and name its folder: "
        f"mdpnet train {algorithm} --network {name}{aim} --out runs/{algorithm}"
    )


def builder(algorithm: str) -> Callable[..., BuiltInAgent]:
    """Return the function that builds a shipped agent, with the summary and options that `mdpnet list` shows."""
    learner = LEARNERS[algorithm]

    def build(
        setting: Setting, *, stability_backlog: float | None = None, training_seed: int = 0, seed: int = 0
    ) -> BuiltInAgent:
        budget = None if stability_backlog is None else checks.real("stability_backlog", stability_backlog, 0.01, 1e9)
        place = place_for(algorithm, setting.problem, setting.V, budget)
        last = training_seeds(place, algorithm)[-1]
        folder = folder_of(place, algorithm, checks.whole("training_seed", training_seed, 0, last))
        label = f"The shipped {algorithm} of {place}"
        return agent_from(folder, label, setting, seed, budget if place == ANY else None)

    offered = {"stability_backlog": learner.priced, "training_seed": learner.priced, "seed": not learner.value_based}
    options = [one for one in inspect.signature(build).parameters.values() if offered.get(one.name, True)]
    vars(build)["__signature__"] = inspect.Signature(options)
    build.__doc__ = learner.settings.__doc__
    return build
