"""The slot's rule as array code for one run. It restates `network.slot`, `links`, `masks` and `scores`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdpnet_env.jax.draws import Event
from mdpnet_env.jax.tables import Params, Traced, Wiring, total
from mdpnet_env.network.slot import CONTINUOUS


class Packets(NamedTuple):
    z: Traced
    theta: Traced
    ages: Traced


class Slot:
    """The decisions that one event and these backlogs allow, and what follows from each."""

    def __init__(self, wiring: Wiring, params: Params, event: Event, packets: Packets) -> None:
        self.wiring, self.model, self.params, self.event, self.packets = wiring, wiring.model, params, event, packets
        self.arrived, stable = event.arrivals[: wiring.delayed], event.arrivals[wiring.delayed :]
        self.waiting = jnp.concatenate([packets.z, packets.theta[len(self.model.limits) :] + stable])
        self.sendable = jnp.minimum(event.channels, self.waiting[wiring.queue])
        self.useful = (self.sendable > 0) | self.model.hidden
        empty_too = (wiring.queue >= wiring.delayed) & (not self.model.listed)  # These may be picked with no packet.
        self.feasible = self.useful | (empty_too & (event.channels > 0))
        self.forced = jnp.maximum(self.arrived + packets.z - params.queues["buffer"][: wiring.delayed], 0)

    def mask(self, conserving: bool) -> Traced:
        wiring, sizes = self.wiring, self.model.layout.action_sizes
        if self.model.listed:
            yielding = wiring.conflicts.any(axis=0) if len(wiring.conflicts) else False
            idles = (wiring.of_server.total(self.feasible) == 0) | yielding | (not conserving)
            order = np.argsort(np.r_[np.arange(wiring.servers), wiring.server], kind="stable")
            picks = jnp.concatenate([idles, self.feasible])[order]
        else:
            busy = jnp.minimum(total(self.useful), 1 if len(wiring.conflicts) else wiring.servers) * conserving
            sending = (np.arange(wiring.servers) < busy)[:, None]
            picks = jnp.concatenate([~sending, jnp.where(sending, self.useful, self.feasible)], axis=1).ravel()
        owners = np.repeat(np.arange(wiring.delayed), sizes[wiring.servers :])
        drops = np.arange(len(owners)) - np.searchsorted(owners, owners)
        allowed = (self.forced[owners] <= drops) & (drops <= self.arrived[owners])
        return jnp.concatenate([picks, jnp.where(self.event.renewal, drops == 0, allowed)]).astype(jnp.int8)

    def _in_turn(self, ranks: Traced, claiming: bool) -> Traced:
        """Give each server in turn the best link that the earlier ones leave it. `ranks` has a row for each."""
        wiring, listed, links = self.wiring, self.model.listed, np.arange(len(self.wiring.queue))
        parties = wiring.server if listed else links
        clashes = np.eye(parties.max() + 1, dtype=bool) | (wiring.conflicts if len(wiring.conflicts) else False)

        def turn(left: tuple[Traced, Traced], own: Traced) -> tuple[tuple[Traced, Traced], Traced]:
            free, unclaimed = left
            own = jnp.where(free & ((unclaimed > 0) | (not claiming)), own, -jnp.inf)
            best, found = own.argmax(), own.max() > -jnp.inf
            free &= ~(found & jnp.asarray(clashes)[jnp.asarray(parties)[best]][parties])
            unclaimed -= found * self.event.channels[best] * (wiring.queue == jnp.asarray(wiring.queue)[best])
            return (free, unclaimed), found & (links == best)

        return jax.lax.scan(turn, (jnp.ones(len(links), bool), self.waiting[wiring.queue]), ranks)[1].any(axis=0)

    def _asked(self, picks: Traced) -> Traced:
        """(servers, links): which link each pick names."""
        own = self.wiring.server == np.arange(self.wiring.servers)[:, None] if self.model.listed else True
        return (picks[:, None] == self.wiring.pick) & own

    def from_scores(self, scores: Traced) -> tuple[Traced, Traced]:
        """The links taken and the drops."""
        wiring, (scores, admissions) = self.wiring, jnp.split(scores, [len(self.wiring.queue)])
        able = (
            self.feasible & (scores >= 0) & (wiring.server == np.arange(wiring.servers)[:, None])
            if self.model.listed
            else self.feasible
        )
        ranks = jnp.broadcast_to(jnp.where(able, scores, -jnp.inf), (wiring.servers, len(scores)))
        drops = self.arrived - jnp.floor((admissions.clip(-1, 1) + 1) / 2 * self.arrived + 0.5)
        return self._in_turn(ranks, self.model.listed and not self.model.hidden), jnp.maximum(drops, self.forced)

    def repair(self, action: Traced) -> tuple[Traced, Traced, Traced]:
        """The links taken, the drops, and whether the action was infeasible."""
        wiring, (picks, asked) = self.wiring, jnp.split(action, [self.wiring.servers])
        if len(wiring.conflicts):
            taken = self._in_turn(jnp.where(self._asked(picks) & self.feasible, 0.0, -jnp.inf), False)
        elif self.model.listed:
            taken = (picks[wiring.server] == wiring.pick) & self.feasible
        else:
            taken = (total(self._asked(picks).T) > 0) & self.feasible
        drops = asked.astype(jnp.float32).clip(self.forced, self.arrived)
        return taken, drops, (total(taken) != total(picks != 0)) | ((total(drops != asked) > 0) & ~self.event.renewal)

    def vector(self, taken: Traced, drops: Traced) -> Traced:
        """The action as carried out."""
        wiring = self.wiring
        if self.model.listed:
            picks = wiring.of_server.total(taken * wiring.pick)
        else:
            picks = ((taken.cumsum() == 1 + np.arange(wiring.servers)[:, None]) * taken * wiring.pick).sum(axis=1)
        return jnp.concatenate([picks, drops * ~self.event.renewal], dtype=jnp.int32)

    def _transmit(self, taken: Traced, luck: Traced) -> tuple[Traced, Traced, Traced]:
        """What each queue is offered and what joins it, and the links that claim a packet."""
        wiring, fates, offered = self.wiring, self.params.fates, taken * self.event.channels
        routed = (fates[:, :-1] <= luck[:, None]) & (luck[:, None] < fates[:, 1:])
        routed = np.ones(routed.shape, dtype=bool) if wiring.sure else routed  # Then no luck is drawn.
        if not self.model.listed:
            return offered * routed[:, 0], jnp.zeros_like(offered), taken & (self.sendable > 0)
        claimed = (self.waiting[wiring.queue] - wiring.earlier.total(offered)).clip(0, offered)
        moved = claimed[:, None] * routed
        if self.model.rules.kind == CONTINUOUS:  # A tick with an arrival serves nothing.
            moved *= 1 - total(self.event.arrivals)
        return wiring.leaving.total(total(moved)), wiring.joining.total(moved.ravel()), claimed > 0

    def _aged(self, joined: Traced, left: Traced) -> Traced:
        """Each queue keeps the newest `left` of its packets."""
        ages, queues = self.packets.ages, self.model.queues
        owners = np.repeat(np.arange(len(queues)), self.model.deadlines)
        older = jnp.roll(ages, 1).at[np.unique(queues["newest"][owners])].set(joined[np.unique(owners)])
        newer = older.cumsum() - older
        return (left[owners] - newer + newer[queues["newest"][owners]]).clip(0, older)

    def carry_out(self, taken: Traced, refused: Traced, luck: Traced) -> tuple[Packets, Traced, Traced]:
        """The packets after the slot, y₀ and the costs."""
        model, params, (z, theta, ages), delayed = self.model, self.params, self.packets, self.wiring.delayed
        offered, joined, spending = self._transmit(taken, luck)
        left, dropped = z - jnp.minimum(offered[:delayed], z) + self.arrived, refused
        if len(ages):
            due = ages[model.queues["aged"][:delayed] - 1] * (model.deadlines[:delayed] > 0)
            dropped += jnp.maximum(due - offered[:delayed], 0)
        dropped = jnp.where(self.event.renewal, left, dropped)
        left, factors, limited = left - dropped, params.limits, model.limits["queue"]
        held, lost, admitted = (jnp.append(one, 0)[limited] for one in (z, dropped, self.arrived - dropped))
        limits = factors["per_held"] * held - factors["allowed"] - admitted * factors["per_admitted"]
        limits += factors["per_dropped"] * lost + factors["per_energy"] * total(spending * params.links["energy"])
        costs = jnp.concatenate([limits, (self.event.arrivals + joined - offered)[delayed:]])
        theta = jnp.maximum(theta + costs, 0)
        paid = jnp.concatenate([left, theta[len(limited) :]]) * params.queues["holding_cost"]
        penalty = (
            total(paid) + total(dropped * params.queues["drop_cost"][:delayed]) + total(spending * params.links["cost"])
        )
        return Packets(left, theta, self._aged(self.arrived - refused, left) if len(ages) else ages), penalty, costs
