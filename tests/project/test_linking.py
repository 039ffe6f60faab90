"""The shortcuts in compiling give what numba's own way gives."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numba
import numpy as np
import pytest
from llvmlite import ir

from mdpnet_env.compile import jit, linking, references
from mdpnet_env.compile.jit import Kernel, routine
from mdpnet_env.envs import batching


class Inner(NamedTuple):
    flag: bool
    rows: Any
    records: Any
    counts: Any


class Outer(NamedTuple):
    narrow: Any
    inner: Inner
    pair: tuple[bool, float]
    total: Any


@routine
def weighted(inner, at):
    return inner.rows[at, 1] * inner.records[at]["weight"] + inner.counts[at] * inner.flag


def add_up(outer, scale):
    for at in range(len(outer.inner.counts)):
        outer.total[0] += scale * weighted(outer.inner, at) + outer.narrow * outer.pair[0] + outer.pair[1]
        outer.inner.counts[at] += 1
    return outer.total[0]


def example():
    records = np.array([(1, 0.5), (2, 0.25), (3, 4.0)], dtype=[("tag", np.int8), ("weight", np.float64)])
    inner = Inner(True, np.arange(12.0).reshape(3, 4)[:, ::2], records, np.array([7, 8, 9], dtype=np.int32))
    return Outer(np.int8(-3), inner, (True, 0.125), np.zeros(1))


@pytest.mark.parametrize("style", ["PLAIN", "KERNEL", "LONG_KERNEL", "UNROLLED_KERNEL"])
def test_a_nested_tuple_is_read_and_written_as_in_python(style, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    outer = example()
    expected = 2 * (2 * 0.5 + 6 * 0.25 + 10 * 4 + 7 + 8 + 9) + 3 * (-3 + 0.125)
    assert Kernel(add_up, getattr(linking, style))(outer, 2.0) == outer.total[0] == expected
    assert outer.inner.counts.tolist() == [8, 9, 10]


def test_remembered_signatures_tell_apart_all_that_numba_does():
    square, frozen = np.zeros((2, 2)), np.zeros((2, 2))
    frozen.flags.writeable = False
    arrays = [square, square.T, square[:, 0], square[0], square[:1], frozen, square.astype(np.int64)]
    for value in [*arrays, 1, 2**63, 1.0, True, (1, 1), Inner(1, 1, 1, 1), Outer(1, 1, 1, 1), (1, 1, 1, 1)] * 2:
        assert linking.PLAIN.signature((value,)) == (numba.typeof(value),)


def test_ready_code_runs_while_another_thread_compiles(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    kernel = Kernel(add_up)
    alone = kernel(example(), 2.0)
    with ThreadPoolExecutor(1) as other, jit._COMPILING:
        assert other.submit(kernel, example(), 2.0).result(timeout=30) == alone


def test_only_a_tuples_words_are_marked_as_constant():
    module, word = ir.Module(), ir.IntType(64)
    kinds = [word, word, ir.ArrayType(word, 5).as_pointer(), ir.ArrayType(ir.IntType(8), 40).as_pointer()]
    function = ir.Function(module, ir.FunctionType(word, kinds), "reads")
    function.append_basic_block()
    references.mark_constant(module)
    fields, record = (argument.attributes for argument in function.args[2:])
    assert (fields.dereferenceable, "noalias" in fields) == (40, True)
    assert (record.dereferenceable, "noalias" in record) == (0, False)


def test_unrolled_steps_of_different_shapes_have_different_symbols():
    kernels = [batching._unrolled((0,) * 14, (size,), (0, False, False)) for size in (2, 3)]
    assert len({kernel._function.__qualname__ for kernel in kernels}) == 2
