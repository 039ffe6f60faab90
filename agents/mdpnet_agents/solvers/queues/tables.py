"""One queue's slot as tables, which the joint solver combines.

A slot takes a queue from a state (see `model`) through three stages:

1. Chance leads to a *situation*: the backlog, the arrivals and the chains' new states. An i.i.d. channel's count, and
   both counts under an `events` table, are left out of it. They are the slot's *draw*.
2. Given the draw, the renewal flag and whether the queue is served, each choice (how many packets to admit, or to
   claim from beyond the cap) has costs and leads to a *plan*.
3. The plan is the next state, unless the channel is hidden or the transmission can fail. Chance then settles what is
   sent and what is learned.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdpnet_agents.solvers.queues.model import QueueModel
from mdpnet_env.network import queues
from mdpnet_env.utils.arrays import Array, Floats, Ints


class Step(NamedTuple):
    """The choices in each situation. Those past the count are padding."""

    counts: Ints  # (situations,)
    plans: Ints  # (situations, choices)
    costs: Floats  # (situations, choices, costs): the penalty, the queue's own in the order of Θ, and last energy.


def table_cells(model: QueueModel) -> int:
    """An upper estimate of the numbers in one `Step`, and in the arrays that make it."""
    arrivals, counts = model.known_arrivals.process.laws, model.channel.laws.shape[1]
    choices = min(arrivals.shape[1], model.top + 1) if model.delayed else counts
    outcomes = np.count_nonzero(arrivals) if model.top else 1
    return int(model.shape[0] * outcomes * model.known_channel.size * counts * choices)


class QueueTables:
    def __init__(self, model: QueueModel, claims: bool, costs: int, link: Array) -> None:
        self.model, self._claiming, self._costs, self._link = model, claims, costs, link
        self.drawn = model.pairs is not None or (model.channel.iid and not model.hidden)
        (self._level, self._arrived, self._chain), backlogs = self._backlog_parts()
        (self._known, self._offers, self._chances), channels = self._channel_parts()
        self.advance = sparse.kron(backlogs, channels, format="csr")  # (states, situations)
        most = model.arrivals.laws.shape[1] - 1
        # A served hidden queue's plan holds the packets that it can send, and those that join it afterwards.
        self._waiting = model.shape[0] + (most + self._offers.max() if model.top and not model.delayed else 0)
        self._joining = min(most, model.top) + 1 if model.delayed else 1
        # On a seen channel that can fail, it holds the level after a failure, and how much lower a success leaves it.
        self._falls = min(model.channel.laws.shape[1] - 1, model.top) + 1

    def _backlog_parts(self) -> tuple[tuple[Ints, Array, Ints], sparse.csr_matrix]:
        """The level, arrivals and arrival state in each part of a situation, and the chances of reaching them."""
        model, known = self.model, self.model.known_arrivals
        if model.pairs is not None or not model.top:
            level = np.arange(model.shape[0])
            return (level, np.full(len(level), model.mean_arrivals), 0 * level), sparse.identity(len(level))
        chains, counts = np.nonzero(known.process.laws)
        moves = sparse.kron(
            sparse.identity(model.shape[0]), known.forecast[:, chains] * known.process.laws[chains, counts]
        )
        level = np.repeat(np.arange(model.shape[0]), len(chains))
        arrived, chain = np.tile(counts, model.shape[0]), np.tile(chains, model.shape[0])
        if model.delayed:
            return (level, arrived, chain), moves
        # A stability queue can send this slot's arrivals, so only their sum with the level matters.
        sums, merged = np.unique((level + arrived) * known.size + chain, return_inverse=True)
        merge = sparse.csr_matrix((np.ones(len(merged)), (np.arange(len(merged)), merged)))
        return (sums // known.size, 0 * sums, sums % known.size), moves @ merge

    def _channel_parts(self) -> tuple[tuple[Ints, Ints, Floats], sparse.csr_matrix]:
        """The channel state and the possible counts, with their chances, in each part of a situation."""
        known, laws = self.model.known_channel, self.model.channel.laws
        if self.model.hidden or self.drawn:
            offers = np.tile(np.arange(laws.shape[1]), (known.size, 1))
            return (np.arange(known.size), offers, known.forecast @ laws), sparse.identity(known.size)
        chains, counts = np.nonzero(laws)
        moves = sparse.csr_matrix(known.forecast[:, chains] * laws[chains, counts])
        return (chains, counts[:, None], np.ones((len(chains), 1))), moves

    def step(self, renewal: bool, served: bool, arrived: int | None, offered: int | None) -> Step:
        """The choices, given the counts that are drawn. Arrays here are (backlog part, channel part, choice, S)."""
        model, levels = self.model, self.model.levels
        level, chain = self._level[:, None, None], self._chain[:, None, None]
        held, due = (levels.held[level], levels.due[level]) if model.delayed else (level, 0 * level)
        arrivals = self._arrived[:, None, None] if arrived is None else np.full_like(level, arrived)
        offers, chances = self._offers[None, :, None], self._chances[None, :, None]
        if not served or offered is not None:
            offers, chances = np.full((1, 1, 1, 1), offered if served else 0), np.ones((1, 1, 1, 1))
        if fallible := served and model.success < 1:
            offers = np.pad(offers, [(0, 0)] * 3 + [(0, 1)])
            chances = np.concatenate([model.success * chances, np.full_like(chances[..., :1], 1 - model.success)], 3)
        if model.delayed:  # The choices run from admitting all that fits to admitting nothing.
            most = np.minimum(arrivals, model.top - held) * (not renewal)
            joining, claimed = np.maximum(most - np.arange(most.max() + 1), 0), 0 * level
            waiting, dropped = level * (not renewal), arrivals - joining
        else:  # They run from claiming nothing to claiming all that the channel could carry.
            most = np.where((level + arrivals >= model.top) & (self._claiming and model.top > 0), offers.max(axis=3), 0)
            joining = dropped = 0 * level
            claimed = np.minimum(np.arange(most.max() + 1), most)
            waiting = (level + arrivals + claimed) * (model.top > 0)
        spends = (offers[..., 0] > 0) & (held > 0 if model.delayed else (waiting > 0) | (model.top == 0))
        held, arrivals, dropped, due = (counts[..., None] for counts in (held + claimed, arrivals, dropped, due))
        moved = queues.tabulate(model.queue, model.constraints, renewal, held, arrivals, offers, dropped, due)
        left = moved[..., 0]
        if model.top and not model.delayed:
            moved[..., 2] = np.maximum(left - model.top, 0) - claimed[..., None]
        place, failed = (levels.after(level, joining, left[..., at]) for at in (0, -1))
        if model.hidden and served:
            place = waiting * self._joining + joining
        elif fallible:
            place = failed * self._falls + levels.held[failed] - levels.held[place]
        plans = (place.astype(np.int64) * model.shape[1] + chain) * model.shape[2] + self._known[:, None]
        shape = len(self._level), len(self._known), plans.shape[2]
        table = np.zeros((*shape, self._costs))
        table[..., : moved.shape[-1] - 1] = (moved[..., 1:] * chances[..., None]).sum(axis=3)
        table[..., 0] += spends * self._link["cost"]
        table[..., -1] += spends * self._link["energy"]
        counts = np.broadcast_to(most + 1, (*shape[:2], 1)).ravel()
        return Step(
            counts, np.broadcast_to(plans, shape).reshape(len(counts), -1), table.reshape(len(counts), shape[2], -1)
        )

    @functools.cached_property
    def aging(self) -> sparse.csr_matrix:
        """(states, states): what settles a hidden queue that is not served."""
        levels, chains, _ = self.model.shape
        return sparse.kron(sparse.identity(levels * chains), sparse.csr_matrix(self.model.known_channel.aging), "csr")

    @functools.cached_property
    def trying(self) -> sparse.csr_matrix:
        """(plans, states): what settles a served queue whose channel is seen and whose transmission can fail."""
        (levels, chains, size), success = self.model.shape, self.model.success
        failed, fall = np.divmod(np.arange(levels * self._falls), self._falls)
        rows = sparse.identity(levels, format="csr")
        moves = success * rows[self.model.levels.without_oldest(failed, fall)] + (1 - success) * rows[failed]
        return sparse.kron(moves, sparse.identity(chains * size), "csr")

    @functools.cached_property
    def sending(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """What settles a served hidden queue: from plans to the states with fresh knowledge, and those among all."""
        model, (levels, chains, size) = self.model, self.model.shape
        laws, forecast = model.channel.laws, model.known_channel.forecast
        waiting, joining = np.divmod(np.arange(self._waiting * self._joining), self._joining)
        held, due = (model.levels.held[waiting], model.levels.due[waiting]) if model.delayed else (waiting, 0)
        moves, laws = 0, model.success * laws + (1 - model.success) * np.eye(1, laws.shape[1])  # A failure sends 0.
        for offered in np.flatnonzero(laws.any(axis=0)).tolist():
            left = queues.tabulate(model.queue, model.constraints, False, held, joining, offered, 0, due)[:, 0]
            level = model.levels.after(waiting, joining, left)
            sent = sparse.kron(sparse.identity(levels, format="csr")[level], sparse.identity(chains))
            moves += sparse.kron(sent, sparse.csr_matrix(forecast * laws[:, offered]), "csr")
        return moves, sparse.kron(sparse.identity(levels * chains), sparse.eye(len(laws), size), "csr")
