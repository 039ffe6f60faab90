"""The compiled step of a vector environment.

A slot is mostly short loops whose lengths come from the network. For a large batch the same source is compiled
once more with those lengths as constants, which lets the compiler unroll the loops. docs/speed.md gives the gain.
"""

import functools
import hashlib
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mdpnet_env.compile.jit import Kernel, inline, kernel, unrolled_kernel, unsigned
from mdpnet_env.core import dynamics
from mdpnet_env.core.dynamics import Layout, Outcome
from mdpnet_env.envs import stepping
from mdpnet_env.envs.stepping import Options
from mdpnet_env.network.links import LinkRules
from mdpnet_env.network.slot import LISTED, Rules
from mdpnet_env.utils.arrays import Flags, Floats, Ints, Mask

UNROLLED_ENVS = 128  # From this many on, a few seconds of compiling for each shape of network are soon repaid.
BLOCK = 1000  # The entries of the observations that are stepped together, which then stay in the nearest cache.
UNROLLED_SIZE = 48  # Longer observations have loops that are long enough as they are.
REPAIRED, TERMINATED, TRUNCATED = range(3)  # Rows of the flags that a step fills.


class Batch(NamedTuple):
    """The episode in progress in each sub-environment, a row each."""

    horizon: int
    keys: Ints
    slots: Ints
    ended: Flags  # The episode is over. Until it is begun again, a step is no slot for it.
    observations: Floats
    latents: Ints
    masks: Mask
    actions: Ints  # (num_envs, components): the last ones carried out.
    drops: Floats
    flows: Floats
    scratch: Ints  # (components,)


# What a step hands to the user, in fresh arrays: rewards, penalties, costs, flat actions, flags and observations.
# It is a plain tuple because one is built at every step. Nothing is written for an episode that was over.
Results: TypeAlias = tuple[Floats, Floats, Floats, Ints, Flags, Floats]


@kernel
def inside(limits: Ints, asked: Ints) -> bool:
    """Whether every sub-environment's action, a stretch of `asked` as long as `limits`, lies in the space."""
    outside = 0
    if len(limits) == 1:
        for at in range(len(asked)):
            outside += unsigned(asked[at]) >= unsigned(limits[0])
    else:
        for start in range(0, len(asked), len(limits)):
            for component in range(len(limits)):
                outside += unsigned(asked[unsigned(start + component)]) >= unsigned(limits[component])
    return outside == 0


@inline
def _read_action(sizes: Ints, multi: bool, asked: Ints, index: int, action: Ints) -> None:
    if multi:
        for component in range(len(sizes)):
            action[component] = asked[unsigned(index) * unsigned(len(sizes)) + unsigned(component)]
    else:
        dynamics.unflatten(sizes, asked[index], action)


@kernel
def first_infeasible(rules: Any, options: Options, batch: Batch, first: int, stop: int, asked: Ints) -> int:
    """The first sub-environment whose action would be repaired, or −1. No episode changes."""
    for index in range(first, stop):
        _read_action(rules.layout.action_sizes, options.multi, asked, index, batch.scratch)
        if not batch.ended[index] and dynamics.repair(rules, batch.observations[index], batch.scratch):
            return index
    return -1


@inline
def _copy_rows(source: Floats, target: Floats, first: int, stop: int) -> None:
    for at in range(unsigned(first * source.shape[1]), unsigned(stop * source.shape[1])):
        target.flat[at] = source.flat[at]


@inline
def _step_block(rules: Any, options: Options, batch: Batch, first: int, stop: int, asked: Ints, out: Results) -> int:
    """One slot for sub-environments that are all in mid-episode. Returns how many episodes ended in it.

    Each stage of a slot waits on the one before. With a loop for each, the processor overlaps the sub-environments.
    """
    rewards, penalties, costs, flat_actions, flags, shown = out
    sizes, observations, slots, count = rules.layout.action_sizes, batch.observations, batch.slots, 0
    members = range(unsigned(first), unsigned(stop))
    for at in members:
        flags[TERMINATED, at] = options.reward == stepping.EPISODE and observations[at, rules.layout.renewal] != 0
        _read_action(sizes, options.multi, asked, at, batch.actions[at])
        flags[REPAIRED, at] = dynamics.repair(rules, observations[at], batch.actions[at])
        if not options.multi:
            flat_actions[at] = dynamics.flatten(sizes, batch.actions[at])
    for at in members:
        outcome = Outcome(costs[at], batch.drops[at], batch.flows[at])
        rows = observations[at], batch.latents[at], batch.actions[at], outcome
        rewards[at], penalties[at] = stepping.play(rules, options, *rows, batch.keys[at], slots[at])
    for at in members:
        slots[at] += 1
        dynamics.draw_event(rules, batch.keys[at], slots[at], batch.latents[at], observations[at])
    for at in members:
        dynamics.fill_mask(rules, observations[at], options.conserving, options.multi, batch.scratch, batch.masks[at])
    _copy_rows(observations, shown, first, stop)
    for at in members:
        flags[TRUNCATED, at] = slots[at] >= batch.horizon
        batch.ended[at] = flags[TERMINATED, at] | flags[TRUNCATED, at]
        count += batch.ended[at]
    return count


@inline
def _step_all(rules: Any, options: Options, batch: Batch, first: int, stop: int, asked: Ints, out: Results) -> int:
    """One slot for each sub-environment from `first` up to `stop`. Returns how many episodes ended in it."""
    count, most = 0, max(BLOCK // rules.layout.size, 1)
    while first < stop:
        end, limit = first, min(first + most, stop)
        while end < limit and not batch.ended[unsigned(end)]:
            end += 1
        count += _step_block(rules, options, batch, first, end, asked, out)
        first = max(end, first + 1)
    return count


@kernel
def _step_any(rules: Any, options: Options, batch: Batch, first: int, stop: int, asked: Ints, out: Results) -> int:
    return _step_all(rules, options, batch, first, stop, asked, out)


@functools.cache
def _unrolled(shape: tuple[int, ...], action_sizes: tuple[int, ...], fixed: tuple[int, bool, bool]) -> Kernel[..., int]:
    renewal, theta, stability, ages, size, delayed, queues, servers, hidden, kind = shape[:10]
    special, later, conflicts, width = shape[10:]
    reward, multi, conserving = fixed
    sizes, Known = np.array(action_sizes, dtype=np.int64), LinkRules if kind >= LISTED else Rules

    def step(rules: Rules, options: Options, batch: Batch, first: int, stop: int, asked: Ints, out: Results) -> int:
        events = rules.events
        # These hold by construction. Testing them is what tells the compiler the lengths.
        if len(rules.conflicts) != conflicts:
            raise AssertionError
        if len(events.first) != renewal + 1 or len(events.special) != special or len(events.later) != later:
            raise AssertionError
        if batch.observations.shape[1] != width or batch.actions.shape[1] != len(sizes):
            raise AssertionError
        if batch.drops.shape[1] != delayed or out[2].shape[1] != ages - theta:
            raise AssertionError
        layout = Layout(renewal, theta, stability, ages, size, sizes)
        counts = delayed, queues, servers, hidden != 0, kind
        known = Known(layout, *counts, rules.queues, rules.links, rules.constraints, rules.conflicts, events)
        settled = Options(options.V, options.virtual_weight, reward, multi, conserving, options.strict)
        return _step_all(known, settled, batch, first, stop, asked, out)

    # numba tells functions of one name apart by a counter, so those cached by two processes could share a symbol.
    label = hashlib.sha256(repr((shape, action_sizes, fixed)).encode()).hexdigest()[:16]
    step.__name__ = step.__qualname__ = f"step_{label}"
    return unrolled_kernel(step)


def step_kernel(rules: Any, options: Options, batch: Batch) -> Kernel[..., int]:
    """The step for a batch of this size. Every choice gives the same results."""
    num_envs, width = batch.observations.shape
    if not isinstance(rules, Rules) or num_envs < UNROLLED_ENVS or rules.layout.size > UNROLLED_SIZE:
        return _step_any
    counts = (rules.delay_count, rules.queue_count, rules.servers, int(rules.hidden), rules.kind)
    lengths = (len(rules.events.special), len(rules.events.later), len(rules.conflicts), width)
    fixed = (options.reward, options.multi, options.conserving)
    return _unrolled((*rules.layout[:-1], *counts, *lengths), tuple(rules.layout.action_sizes.tolist()), fixed)
