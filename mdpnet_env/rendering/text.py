"""Describes a slot as text, for `render_mode="ansi"`."""

import itertools

from mdpnet_env.core.dynamics import MOVED, TARGET, Scene
from mdpnet_env.mdp.rules import MDPDynamics
from mdpnet_env.network.loader import NetworkDynamics
from mdpnet_env.network.servers import server_names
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


def picked_links(dynamics: NetworkDynamics, scene: Scene) -> dict[int, int]:
    """The link of each listed server that was busy, by the server's number."""
    firsts = itertools.accumulate(dynamics.layout.action_sizes - 1, initial=0)
    picks = [] if scene.action is None else scene.action[: dynamics.rules.servers].tolist()
    return {server: first + pick - 1 for server, (pick, first) in enumerate(zip(picks, firsts, strict=False)) if pick}


def _channel(dynamics: NetworkDynamics, scene: Scene, link: int) -> str:
    if scene.hidden is None:
        return f"{dynamics.split(scene.observation)['channels'][link]:>7.0f}"
    true, last, age, expected = scene.hidden[link]
    known = f"{last:>9.0f}  {age:>9.0f}" if last >= 0 else f"{'never':>9}  {'':>9}"
    return f"{true:>7.0f}  {known}  {expected:>8.2f}"


def _link_lines(dynamics: NetworkDynamics, scene: Scene, heading: str) -> list[str]:
    assert not isinstance(dynamics.source.servers, int)
    servers, names = server_names(dynamics.source.servers), [*dynamics.names, "out"]
    ends = ["/".join([names[queue] for queue, _ in one.routes][:3]) or "out" for one in dynamics.wires]
    labels = [
        f"{servers[one.server]}: {names[one.queue]} to {end}"
        + (f", energy {one.link.energy:g}" if one.link.energy else "")
        for one, end in zip(dynamics.wires, ends, strict=True)
    ]
    labels = list(map(printable, labels))
    picked, width = picked_links(dynamics, scene), max(map(len, labels))
    lines = [f"{'link':<{width}}  {heading}"]
    for link, (one, label) in enumerate(zip(dynamics.wires, labels, strict=True)):
        decision = ""
        if scene.flows is not None and picked.get(one.server) == link:
            moved, target = scene.flows[[MOVED, TARGET], one.server]
            decision = printable(f"moved {moved:.0f} → {names[int(target)]}") if moved else "moved none"
        lines.append(f"{label:<{width}}  {_channel(dynamics, scene, link)}  {decision}".rstrip())
    return lines


def describe_network(dynamics: NetworkDynamics, scene: Scene) -> str:
    parts, names, listed = dynamics.split(scene.observation), dynamics.names, dynamics.listed
    width, heading = max(len("queue"), *map(len, names)), f"channel  {_KNOWN if dynamics.hidden else ''}decision"
    lines = [
        f"slot {scene.slot}" + ("  RENEWAL" if parts["renewal"][0] else ""),
        f"{'queue':<{width}}  kind       backlog  arrivals  {'' if listed else heading}".rstrip(),
    ]
    backlogs = [*parts["delay_backlog"], *parts["stability_backlog"]]
    for queue, name in enumerate(names):
        delayed = queue < len(parts["delay_backlog"])
        decision = []
        if scene.action is not None and not listed and queue + 1 in scene.action[: dynamics.rules.servers]:
            decision.append("served")
        if scene.drops is not None and delayed and scene.drops[queue]:
            decision.append(f"dropped {scene.drops[queue]:.0f}")
        channel = "" if listed else f"{_channel(dynamics, scene, queue)}  "
        lines.append(
            f"{printable(name):<{width}}  {'delay' if delayed else 'stability':<9}  {backlogs[queue]:>7.0f}  "
            f"{parts['arrivals'][queue]:>8.0f}  {channel}{', '.join(decision)}".rstrip()
        )
    lines += _link_lines(dynamics, scene, heading) if listed else []
    for queue in dynamics.deadlines.nonzero()[0].tolist():
        counts = " ".join(f"{count:.0f}" for count in dynamics.by_age(scene.observation, queue))
        lines.append(f"packets of {printable(names[queue])} by age, newest first: {counts}")
    for name, value in zip(dynamics.cost_names, parts["virtual_backlog"], strict=False):
        lines.append(f"virtual queue of {printable(name)}: {value:.6g}")
    return "\n".join(lines) + "\n"
