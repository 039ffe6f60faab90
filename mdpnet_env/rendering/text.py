"""Describes a slot as text, for `render_mode="ansi"`."""

from mdpnet_env.core.dynamics import Scene
from mdpnet_env.mdp.rules import MDPDynamics
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.utils.checks import printable

_KNOWN = "last seen  slots ago  expected  "  # What the agent knows of a hidden channel.


def describe_mdp(dynamics: MDPDynamics, scene: Scene) -> str:
    mdp, parts = dynamics.source, dynamics.split(scene.observation)
    queues = zip(dynamics.cost_names, scene.observation[dynamics.layout.queues], strict=True)
    lines = [
        f"slot {scene.slot}" + ("  RENEWAL" if parts["renewal"][0] else ""),
        f"state: {mdp.states[int(parts['state'][0])]}",
        f"event: {mdp.events[int(parts['event'][0])]}",
        *([] if scene.action is None else [f"action: {mdp.actions[scene.action[0]]}"]),
        *(f"queue of {name}: {value:.6g}" for name, value in queues),
    ]
    return "".join(f"{printable(line)}\n" for line in lines)


def describe_network(dynamics: NetworkDynamics, scene: Scene) -> str:
    parts, names = dynamics.split(scene.observation), dynamics.names
    width = max(len("queue"), *map(len, names))
    lines = [
        f"slot {scene.slot}" + ("  RENEWAL" if parts["renewal"][0] else ""),
        f"{'queue':<{width}}  kind       backlog  arrivals  channel  {_KNOWN if dynamics.hidden else ''}decision",
    ]
    backlogs = [*parts["delay_backlog"], *parts["stability_backlog"]]
    for queue, name in enumerate(names):
        delayed = queue < len(parts["delay_backlog"])
        decision = []
        if scene.action is not None and queue + 1 in scene.action[: dynamics.source.servers]:
            decision.append("served")
        if scene.drops is not None and delayed and scene.drops[queue]:
            decision.append(f"dropped {scene.drops[queue]:.0f}")
        channel = f"{parts['channels'][queue]:>7.0f}"
        if scene.hidden is not None:
            true, last, age, expected = scene.hidden[queue]
            known = f"{last:>9.0f}  {age:>9.0f}" if last >= 0 else f"{'never':>9}  {'':>9}"
            channel = f"{true:>7.0f}  {known}  {expected:>8.2f}"
        lines.append(
            f"{printable(name):<{width}}  {'delay' if delayed else 'stability':<9}  {backlogs[queue]:>7.0f}  "
            f"{parts['arrivals'][queue]:>8.0f}  {channel}  {', '.join(decision)}".rstrip()
        )
    for name, value in zip(dynamics.cost_names, parts["virtual_backlog"], strict=False):
        lines.append(f"virtual queue of {printable(name)}: {value:.6g}")
    return "\n".join(lines) + "\n"
