"""The compiled reset and step that single and vector environments share, for any kind of problem."""

import math
from typing import Any, NamedTuple

from mdpnet_env.compile.jit import inline, kernel, unsigned
from mdpnet_env.core import dynamics, streams
from mdpnet_env.core.dynamics import Layout, Outcome
from mdpnet_env.utils.arrays import Floats, Ints, Mask

# Rewards. EPISODE is the frame cost where an episode is one frame, so that Θ never moves.
DRIFT, FRAME, PENALTY, EPISODE = range(4)

REACH = 1.5  # Queues settle near V times their price, and prices in drops are at most about 1.
HOLDING_REACH = 10.0  # Of Q under holding costs, which keep the queues short whatever V is.
REFUSED = -1  # In place of the action carried out: it was outside the space or `strict` met it, and nothing changed.


class Options(NamedTuple):
    V: float
    virtual_weight: float
    reward: int
    multi: bool
    conserving: bool
    strict: bool


class Episode(NamedTuple):
    """One episode in progress."""

    observation: Floats
    latent: Ints
    mask: Mask
    action: Ints  # (components,): the last one carried out.
    scratch: Ints  # (components,)
    outcome: Outcome


@inline
def draw_start(layout: Layout, key: int, V: float, holding: bool, observation: Floats) -> None:
    """Each entry of Θ is a whole number from 0 to 1.5·V (to 1 at least), but each Q to 10 with `holding`. z stays 0.

    The draws favour states that a good controller meets. It holds X near 0, so each X is the range times the
    fourth power of a uniform number. It holds the Q's level, so they share a uniform level, and each lies
    below that by a uniform part of a shared uniform spread.
    """
    choices = math.floor(max(REACH * V, 1.0)) + 1
    level = streams.uniform(key, streams.RANDOM_STARTS)
    spread = streams.uniform(key, streams.RANDOM_STARTS - 1)
    for at in range(layout.theta, layout.ages):
        own = streams.uniform(key, streams.RANDOM_STARTS - 2 - at)
        share = (own * own) * (own * own) if at < layout.stability else level * (1 - spread * own)
        observation[at] = math.floor(share * (HOLDING_REACH + 1 if holding and at >= layout.stability else choices))


@inline
def _freeze(rules: Any, observation: Floats) -> None:
    layout = rules.layout
    for at in range(layout.theta, layout.ages):
        observation[layout.size + at - layout.theta] = observation[at]


@inline
def play(
    rules: Any, options: Options, observation: Floats, latent: Ints, action: Ints, outcome: Outcome, key: int, slot: int
) -> tuple[float, float]:
    """Carry out a repaired action, and return the reward and y₀. The next slot's event is still to be drawn."""
    layout, costs = rules.layout, outcome.costs
    dynamics.reveal(rules, action, latent, observation)
    penalty = dynamics.carry_out(rules, key, slot, observation, action, outcome)
    cost = penalty if options.reward == PENALTY else options.V * penalty
    if options.reward == FRAME or options.reward == EPISODE:
        frozen = layout.size if options.reward == FRAME else layout.theta
        for index in range(layout.ages - layout.theta):
            cost += observation[frozen + index] * costs[index]
    if options.reward != EPISODE:
        drift = dynamics.update_queues(layout, observation, costs, options.virtual_weight)
        if options.reward == DRIFT:
            cost += drift
        elif options.reward == FRAME and observation[layout.renewal]:
            _freeze(rules, observation)
    return 0.0 - cost, penalty


@kernel
def begin(
    rules: Any,
    options: Options,
    holding: bool,
    scratch: Ints,
    key: int,
    random: bool,
    given: Floats,
    observation: Floats,
    latent: Ints,
    mask: Mask,
) -> None:
    """Start an episode. `given` is an observation that is negative wherever the start is not prescribed."""
    for at in range(len(observation)):
        observation[at] = 0.0
    if random:
        draw_start(rules.layout, key, options.V, holding, observation)
    for at in range(len(given)):
        if given[at] >= 0:
            observation[at] = given[at]
    if options.reward == FRAME:
        _freeze(rules, observation)
    dynamics.draw_event(rules, key, 0, latent, observation)
    dynamics.fill_mask(rules, observation, options.conserving, options.multi, scratch, mask)


@kernel
def step(
    rules: Any, options: Options, episode: Episode, key: int, slot: int, index: int
) -> tuple[float, float, int, bool]:
    """One slot, on the flat action `index` or, with `multi`, on the action in `episode.scratch`.

    Returns the reward, y₀, the flat action carried out and whether it was repaired.
    """
    sizes, observation = rules.layout.action_sizes, episode.observation
    if not options.multi:
        dynamics.unflatten(sizes, index, episode.scratch)
    for component in range(len(sizes) if options.multi else 0):
        if unsigned(episode.scratch[component]) >= unsigned(sizes[component]):
            return 0.0, 0.0, REFUSED, False
    repaired = dynamics.repair(rules, observation, episode.scratch)
    if repaired and options.strict:
        return 0.0, 0.0, REFUSED, True
    for component in range(len(sizes)):
        episode.action[component] = episode.scratch[component]
    reward, penalty = play(rules, options, observation, episode.latent, episode.action, episode.outcome, key, slot)
    dynamics.draw_event(rules, key, slot + 1, episode.latent, observation)
    dynamics.fill_mask(rules, observation, options.conserving, options.multi, episode.scratch, episode.mask)
    return reward, penalty, 0 if options.multi else dynamics.flatten(sizes, episode.action), repaired
