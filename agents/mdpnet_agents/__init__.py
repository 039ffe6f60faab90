"""Agents for the mdpnet environments, the exact optimum, and the means to judge one against the other."""

import importlib
from typing import TYPE_CHECKING, Any

# Names load on first use, so that `mdpnet --help` does not wait for numba and scipy.
_HOMES = {
    "Contender": "registry.contender",
    "InfeasibleError": "solvers.duals",
    "compare": "evaluation.protocol",
    "evaluate": "evaluation.protocol",
    "frame_regret": "evaluation.regret",
    "lower_bound": "solvers.bounds.best",
    "make_agent": "registry.builtin",
    "optimum": "solvers.duals",
    "plot_delays": "reports.delays",
    "record": "evaluation.recording",
    "register_agent": "registry.registered",
    "register_learner": "registry.registered",
    "run_suite": "suite",
    "utilisation": "solvers.duals.capacity",
}

if TYPE_CHECKING:
    from mdpnet_agents.evaluation.protocol import compare as compare
    from mdpnet_agents.evaluation.protocol import evaluate as evaluate
    from mdpnet_agents.evaluation.recording import record as record
    from mdpnet_agents.evaluation.regret import frame_regret as frame_regret
    from mdpnet_agents.registry.builtin import make_agent as make_agent
    from mdpnet_agents.registry.contender import Contender as Contender
    from mdpnet_agents.registry.registered import register_agent as register_agent
    from mdpnet_agents.registry.registered import register_learner as register_learner
    from mdpnet_agents.reports.delays import plot_delays as plot_delays
    from mdpnet_agents.solvers.bounds.best import lower_bound as lower_bound
    from mdpnet_agents.solvers.duals import InfeasibleError as InfeasibleError
    from mdpnet_agents.solvers.duals import optimum as optimum
    from mdpnet_agents.solvers.duals.capacity import utilisation as utilisation
    from mdpnet_agents.suite import run_suite as run_suite
else:
    __all__ = list(_HOMES)  # A type checker cannot read this, and goes by the imports above.


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from mdpnet_env import __version__

        return __version__
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, "__version__"})
