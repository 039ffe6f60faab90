"""Counter-based random numbers: a draw is a pure function of a key and a position.

So a slot's events cannot depend on actions, block sizes, threads or what was drawn before. The mixing
function is SplitMix64's (Steele, Lea and Flood, 2014).
"""

from typing import Any

import numpy as np
from gymnasium.utils import seeding
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mdpnet_env.compile.jit import inline
from mdpnet_env.utils.arrays import Floats, Ints

LANES = 8
_STRIDE = 0x9E3779B97F4A7C15
ONE = 2**53  # Draws are uniform on 0 … ONE − 1.

# Slots use the positions from 0 up, as many each as Ω has columns, so one more column would move every later draw. Any
# other kind of draw has a range of its own. These count down:
TRACE_OFFSETS = -(2**40)
RANDOM_STARTS = -(2**41)
# These count up, from far beyond the last slot:
TRANSMISSIONS = 2**61
CHAIN_COUNTS = 2**62


def new_key(generator: np.random.Generator) -> int:
    """The one draw that a reset takes from the environment's generator."""
    return int(generator.integers(2**63))


def key_of(seed: int) -> int:
    """The key of the episode that `reset(seed=seed)` begins."""
    return new_key(seeding.np_random(seed)[0])


def thresholds(probabilities: Floats) -> Ints:
    """The draws at which outcomes 1, 2, … begin."""
    cumulative = np.cumsum(probabilities)
    return np.asarray(np.rint(cumulative[:-1] / cumulative[-1] * ONE), dtype=np.int64)


def threshold(probability: float) -> int:
    """The draw from which an event of this probability happens."""
    return int(thresholds(np.array([1 - probability, probability]))[0])


def _mix(builder: Any, counter: Any) -> Any:
    """The LLVM code that turns key + position·`_STRIDE` into a draw, for one number or a vector of them."""
    constant = counter.type
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        counter = builder.mul(builder.xor(counter, builder.lshr(counter, constant(shift))), constant(factor))
    return builder.lshr(builder.xor(counter, builder.lshr(counter, constant(31))), constant(11))


def _counter(builder: Any, key: Any, position: Any) -> Any:
    return builder.add(key, builder.mul(position, position.type(_STRIDE)))


@intrinsic  # type: ignore[untyped-decorator]
def draw(_: Any, key: Any, position: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _mix(builder, _counter(builder, *arguments))

    return types.int64(types.int64, types.int64), build


@intrinsic  # type: ignore[untyped-decorator]
def reach_lanes(_: Any, key: Any, position: Any, edges: Any, results: Any, first: Any) -> Any:
    """`results[at] = reaches(key, position + at, edges[at])` for LANES places from `first`, in one go."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        key, position, *arrays, first = arguments
        whole, real = ir.VectorType(key.type, LANES), ir.VectorType(ir.DoubleType(), LANES)
        edges, results = (
            builder.bitcast(
                builder.gep(context.make_array(kind)(context, builder, array).data, [first]), lanes.as_pointer()
            )
            for kind, array, lanes in zip(signature.args[2:4], arrays, (whole, real), strict=True)
        )
        base = builder.insert_element(whole(0), _counter(builder, key, builder.add(position, first)), key.type(0))
        base = builder.shuffle_vector(base, base, ir.VectorType(ir.IntType(32), LANES)(0))
        drawn = _mix(builder, builder.add(base, whole([lane * _STRIDE % 2**64 for lane in range(LANES)])))
        reached = builder.icmp_signed(">=", drawn, builder.load(edges, align=8))
        builder.store(builder.select(reached, real(1.0), real(0.0)), results, align=8)

    return types.none(types.int64, types.int64, edges, results, types.int64), build


@inline
def reaches(key: int, position: int, edge: int) -> int:
    """1 if the draw is at least `edge`, or else 0. A comparison would be compiled into a branch on a random bit."""
    return np.int32(np.uint64(edge - 1 - draw(key, position)) >> np.uint64(63))  # type: ignore[return-value]


@inline
def uniform(key: int, position: int) -> float:
    """A draw scaled to [0, 1)."""
    return float(draw(key, position)) / ONE


@inline
def outcome(edges: Ints, start: int, stop: int, drawn: int) -> int:
    """The outcome of a draw, for a distribution whose `thresholds` are `edges[start:stop]`."""
    low, high = start, stop
    while low < high:
        middle = (low + high) >> 1
        if drawn >= edges[middle]:
            low = middle + 1
        else:
            high = middle
    return low - start
