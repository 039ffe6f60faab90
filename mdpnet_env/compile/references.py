"""Passes large NamedTuples to compiled functions by reference.

numba passes a tuple as all the numbers in it, which are seven or more for each array. An agent's state has hundreds,
and taking them apart and together again at each call would be half of all the code that is compiled.

Compiled code can read such a tuple's fields by name and pass it on. It cannot index, unpack or return it.
"""

import functools
import hashlib
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr

LEAST_ARRAYS = 3  # A tuple with fewer is passed by value.
_WORD = ir.IntType(64)


class Reference(types.Type):  # type: ignore[misc]
    """The type of a pointer to a tuple's fields. Tuples of this type within it are stored in place."""

    def __init__(self, instance_class: Any, members: tuple[Any, ...]) -> None:
        self.instance_class, self.members = instance_class, members
        digest = hashlib.sha256(f"{instance_class.__module__} {members}".encode()).hexdigest()
        super().__init__(f"{instance_class.__name__}_{digest[:12]}")

    @property
    def key(self) -> tuple[Any, ...]:
        return self.instance_class, self.members


def _arrays(kind: Any) -> int:
    return sum(map(_arrays, kind)) if isinstance(kind, types.BaseTuple) else isinstance(kind, types.Array)


def referring(kind: Any) -> Any:
    """The type by which compiled code takes a value of this type."""
    if isinstance(kind, types.BaseNamedTuple) and _arrays(kind) >= LEAST_ARRAYS:
        return Reference(kind.instance_class, tuple(map(referring, kind)))
    return kind


@functools.cache
def _size(context: Any, kind: Any) -> int:
    """In words of 8 bytes."""
    if isinstance(kind, Reference):
        return sum(_size(context, member) for member in kind.members)
    return int(-(-context.get_abi_sizeof(context.get_value_type(kind)) // 8))


def _field(context: Any, builder: Any, kind: Reference, pointer: Any, index: int) -> Any:
    member = kind.members[index]
    offset = sum(_size(context, earlier) for earlier in kind.members[:index])
    place = cgutils.gep_inbounds(builder, pointer, 0, offset)
    wanted = context.get_value_type(member)
    return builder.bitcast(place, wanted if isinstance(member, Reference) else wanted.as_pointer())


@extending.register_model(Reference)
class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Reference) -> None:
        words = _size(numba.core.registry.cpu_target.target_context, kind)
        super().__init__(manager, kind, ir.ArrayType(_WORD, words).as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return dict(zip(kind.instance_class._fields, kind.members, strict=True)).get(name)


@extending.lower_getattr_generic(Reference)  # type: ignore[untyped-decorator]
def _read(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    index = kind.instance_class._fields.index(name)
    place = _field(context, builder, kind, pointer, index)
    return place if isinstance(kind.members[index], Reference) else builder.load(place)


def _fill(kind: Reference, source: Any, pointer: Any, unboxer: Any) -> Any:
    failed = cgutils.false_bit
    for index, member in enumerate(kind.members):
        item = unboxer.pyapi.tuple_getitem(source, index)
        place = _field(unboxer.context, unboxer.builder, kind, pointer, index)
        if isinstance(member, Reference):
            error = _fill(member, item, place, unboxer)
        else:
            native = unboxer.unbox(member, item)
            unboxer.builder.store(native.value, place)
            error = native.is_error
        failed = unboxer.builder.or_(failed, error)
    return failed


@extending.unbox(Reference)  # type: ignore[untyped-decorator]
def _unbox(kind: Reference, source: Any, unboxer: Any) -> Any:
    pointer = cgutils.alloca_once(unboxer.builder, unboxer.context.get_value_type(kind).pointee)
    return extending.NativeValue(pointer, is_error=_fill(kind, source, pointer, unboxer))


def mark_constant(module: Any) -> None:
    """Tell LLVM that no write to an array changes a tuple's fields, so that loops need not read them again."""
    for function in module.functions:
        if not function.is_declaration and "alwaysinline" not in function.attributes:
            for argument in function.args[2:]:  # The first two are for the result and for an exception.
                pointee = getattr(argument.type, "pointee", None)
                if isinstance(pointee, ir.ArrayType) and pointee.element == _WORD:  # A record is an array of bytes.
                    argument.attributes.add("noalias")
                    argument.attributes.dereferenceable, argument.attributes.align = 8 * pointee.count, 8
