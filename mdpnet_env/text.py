"""A network's slot as text, for `render_mode="ansi"`."""

from collections.abc import Sequence

from mdpnet_env.arrays import Floats
from mdpnet_env.dynamics import Scene


def printable(name: str) -> str:
    """A user's name with control characters replaced, so that it cannot steer a terminal."""
    return "".join(character if character.isprintable() else "?" for character in name)


def describe(
    scene: Scene, parts: dict[str, Floats], names: Sequence[str], cost_names: Sequence[str], servers: int
) -> str:
    width = max(len("queue"), *map(len, names))
    lines = [
        f"slot {scene.slot}" + ("  RENEWAL" if parts["renewal"][0] else ""),
        f"{'queue':<{width}}  kind       backlog  arrivals  channel  decision",
    ]
    backlogs = [*parts["delay_backlog"], *parts["stability_backlog"]]
    for queue, name in enumerate(names):
        delayed = queue < len(parts["delay_backlog"])
        decision = []
        if scene.action is not None and queue + 1 in scene.action[:servers]:
            decision.append("served")
        if scene.drops is not None and delayed and scene.drops[queue]:
            decision.append(f"dropped {scene.drops[queue]:.0f}")
        lines.append(
            f"{printable(name):<{width}}  {'delay' if delayed else 'stability':<9}  {backlogs[queue]:>7.0f}  "
            f"{parts['arrivals'][queue]:>8.0f}  {parts['channels'][queue]:>7.0f}  {', '.join(decision)}".rstrip()
        )
    for name, value in zip(cost_names, parts["virtual_backlog"], strict=False):
        lines.append(f"virtual queue of {printable(name)}: {value:.6g}")
    return "\n".join(lines) + "\n"
