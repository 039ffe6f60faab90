"""What each solver, bound, controller and learner supports. Whatever it does not declare, it refuses by name.

A *feature* is a key beyond the paper's model that is not at its default, or one of the traits in `_TRAITS`. So a new
key is refused everywhere until a `Support` names it. A list of servers is `links`, and a `holding_cost` on a stability
queue, whose backlog has no bound, is `stability_holding`. Energy on hidden channels is also `hidden_energy`, since a
probe that finds no packet is free.
"""

from dataclasses import dataclass

from mdpnet_env.core.dynamics import Dynamics
from mdpnet_env.errors import UnsupportedError
from mdpnet_env.network.loader import NetworkDynamics

_TRAITS = {
    "mdp": "runs on networks only, and this is a general MDP",
    "hidden": "needs to see the channels, but this network's are hidden",
    "no_renewals": "needs frames, but renewal_probability = 0 ends none",
    "memory": "needs independent slots, but this network has memory",
    "trace": "needs independent slots, but this network replays a trace",
}


def features(dynamics: Dynamics) -> dict[str, str]:
    """A problem's features, each with the words that say why something cannot run with it."""
    if not isinstance(dynamics, NetworkDynamics):
        return {"mdp": _TRAITS["mdp"]}
    network, found = dynamics.source, {}
    if dynamics.listed:
        found["links"] = "does not support links (servers is a list)"
    for place, keys in dynamics.added_keys.items():
        for key in keys:
            unbounded = key == "holding_cost" and place.startswith("stability_queues")
            found.setdefault("stability_holding" if unbounded else key, f"does not support {key} ({place})")
    traits = dynamics.hidden, not network.renewal_probability, dynamics.has_memory, dynamics.has_traces
    found |= {name: words for (name, words), has in zip(_TRAITS.items(), (False, *traits), strict=True) if has}
    if dynamics.hidden and "energy" in found:
        found["hidden_energy"] = f"{found['energy']} on hidden channels"
    several = dynamics.rules.servers > 1
    for key, has in (("servers", several), ("conflicts", network.conflicts), ("events", network.events)):
        if has:
            found[key] = f"does not support {key}"
    return found


@dataclass(frozen=True)
class Support:
    """The features that something `handles` as they are, and those that it `approximates`, which proves nothing."""

    handles: frozenset[str] = frozenset()
    approximates: frozenset[str] = frozenset()

    def handling(self, *more: str) -> "Support":
        return Support(self.handles.union(more), self.approximates.difference(more))

    def approximating(self, *more: str) -> "Support":
        return Support(self.handles.difference(more), self.approximates.union(more))

    def without(self, *fewer: str) -> "Support":
        return Support(self.handles.difference(fewer), self.approximates.difference(fewer))

    def refusal(self, dynamics: Dynamics) -> str | None:
        """Say why it cannot run on this problem, as a sentence without its subject, or return None."""
        known = self.handles | self.approximates
        return next((words for name, words in features(dynamics).items() if name not in known), None)

    def is_exact_on(self, dynamics: Dynamics) -> bool:
        return self.handles.issuperset(features(dynamics))

    def require(self, subject: str, dynamics: Dynamics, advice: str = "") -> None:
        """Raise `UnsupportedError` if the problem has a feature that is not declared. `subject` starts the message."""
        if reason := self.refusal(dynamics):
            raise UnsupportedError(f"{subject} {reason}. {advice}".strip())


# Independent slots with renewals, all seen. The spaces show each queue's buffer, so all that reads them handles it.
SCHEDULES = Support().handling("servers", "conflicts", "events", "buffer")
ANY_SOURCES = SCHEDULES.handling("hidden", "no_renewals", "memory", "trace")
COSTS = ("drop_cost", "holding_cost", "success")  # The keys that keep a network of the paper's kind.
ANY_COSTS = ANY_SOURCES.handling(*COSTS, "stability_holding")
ANY_LINKS = ANY_COSTS.handling("links", "time", "rate")
ENERGY = ("energy", "energy_cost", "max_power")
RADIO = ("deadline", "max_loss", *ENERGY)
ANY_KEYS = ANY_LINKS.handling(*RADIO, "hidden_energy")
