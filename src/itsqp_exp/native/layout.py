"""The memory image of a record: a row of 8-byte slots that compiled code reads through one pointer."""

import ctypes
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from itsqp_exp.native.normals import generator_slots
from itsqp_exp.native.record import Record
from itsqp_exp.native.trampoline import Trampoline
from itsqp_exp.sources.imports import is_ours


class Hidden(NamedTuple):
    """The kind of an attribute that compiled code cannot see."""

    what: str


class Field(NamedTuple):
    """`kind` is float, int, bool, text, none, generator, an array's (dtype, ndim), a record's Layout, or Hidden."""

    name: str
    kind: Any
    slot: int


@dataclass(frozen=True, eq=False)
class Layout:
    """There is one object for each layout, so that comparing and hashing cost nothing."""

    cls: type
    fields: tuple[Field, ...]
    codes: str  # For `struct`.

    @cached_property
    def classes(self) -> tuple[type, ...]:
        """Its own, then those of the records under it."""
        inner = [cls for field in self.fields if isinstance(field.kind, Layout) for cls in field.kind.classes]
        return tuple(dict.fromkeys([self.cls, *inner]))

    @cached_property
    def format(self) -> struct.Struct:
        return struct.Struct(self.codes)

    @cached_property
    def memory_type(self) -> Any:
        return ctypes.c_char * max(8, self.format.size)

    @cached_property
    def changing(self) -> list[tuple[str, int, bool]]:
        """The name and slot of each scalar, and whether it is a truth value."""
        return [(name, slot, kind == "bool") for name, kind, slot in self.fields if kind in _CHANGING]

    @cached_property
    def is_users(self) -> bool:
        return not all(is_ours(cls.__module__) for cls in self.classes)


@cache
def _layout(cls: type, names: tuple[str, ...], kinds: tuple[Any, ...]) -> Layout:
    fields, codes = [], ""
    for name, kind in zip(names, kinds, strict=True):
        fields.append(Field(name, kind, len(codes)))
        if type(kind) is tuple:
            codes += "q" * (1 + kind[1])
        elif not isinstance(kind, Hidden):
            codes += _CODES.get(kind, "q")
    return Layout(cls, tuple(fields), codes)


_SCALARS: dict[type, Any] = {
    float: "float",
    np.float64: "float",
    int: "int",
    np.int64: "int",
    bool: "bool",
    np.bool_: "bool",
}
_CODES = {"float": "d", "none": "", "generator": "qqqqq"}
_CHANGING = frozenset(_SCALARS.values())
_ARRAYS = {(np.dtype(name), ndim): (name, ndim) for name in ("float64", "int64") for ndim in range(65)}
_word_at, _HEADER = ctypes.c_int64.from_address, object.__basicsize__


def _data_of(array: Any) -> int:
    """NumPy's `PyArray_DATA`, which is part of its binary interface. `array.ctypes` takes five times as long."""
    return _word_at(id(array) + _HEADER).value


def text_code(text: str) -> int:
    """Compiled code compares a string attribute with a literal through this number."""
    return zlib.crc32(text.encode())


def _describe(value: Any) -> Hidden:
    if isinstance(value, np.ndarray):
        return Hidden(f"an array of {value.dtype}" if value.flags.c_contiguous else "an array that is not contiguous")
    return Hidden("a number above 2**63" if type(value) is int else f"a {type(value).__name__}")


class Image:
    """A record and the records it holds, laid out for compiled code. Arrays are shared, scalars copied."""

    def __init__(self, record: Record, family: dict[int, "Image"] | None = None) -> None:
        self.record, self.family = record, {} if family is None else family
        self.family[id(record)] = self
        kinds: list[Any] = []
        slots: list[Any] = []
        for value in vars(record).values():  # This loop is much of a solve's set-up, so common cases come first.
            given, kind = type(value), _SCALARS.get(type(value))
            if given is np.ndarray and (kind := _ARRAYS.get((value.dtype, value.ndim))) and value.flags.c_contiguous:
                slots += (_data_of(value), *value.shape)
            elif kind == "float":
                slots.append(value)
            elif kind in _CHANGING and -(2**63) < (whole := int(value)) < 2**63:
                slots.append(whole)
            elif isinstance(value, Record):
                inner = self.of(value)
                kind = inner.layout
                slots.append(inner.address)
            elif isinstance(value, str):
                kind = "text"
                slots.append(text_code(value))
            elif isinstance(value, np.random.Generator):
                kind = "generator"
                slots += generator_slots(value)
            else:
                kind = "none" if value is None else _describe(value)
            kinds.append(kind)
        cls: type = type(record)
        self.layout: Layout = _layout(cls, tuple(vars(record)), tuple(kinds))
        self.memory = self.layout.memory_type()
        self.layout.format.pack_into(self.memory, 0, *slots)
        self.address: int = ctypes.addressof(self.memory)

    def of(self, record: Record) -> "Image":
        """The image of another record of the same family."""
        return self.family.get(id(record)) or Image(record, self.family)

    def descendants(self) -> list["Image"]:
        """This image and those of all the records under it, once each."""
        inner = [self.of(value).descendants() for value in vars(self.record).values() if isinstance(value, Record)]
        return list(dict.fromkeys([self, *(image for group in inner for image in group)]))

    def trampolines(self) -> Iterator[tuple["Image", "Image"]]:
        """Each trampoline that holds something, and its content; also those within trampolines."""
        images = list(self.family.values())
        for image in images:
            if isinstance(image.record, Trampoline) and image.record.content is not None:
                yield image, self.of(image.record.content)
                images += list(self.family.values())[len(images) :]

    def write(self, **whole_numbers: int) -> None:
        for name, _, slot in self.layout.fields:
            if name in whole_numbers:
                struct.pack_into("q", self.memory, 8 * slot, whole_numbers[name])

    def read_back(self) -> None:
        """Copy the scalars that compiled code has changed into the Python objects."""
        for image in self.family.values():
            values, attributes = image.layout.format.unpack_from(image.memory), vars(image.record)
            for name, slot, is_truth in image.layout.changing:
                attributes[name] = values[slot] != 0 if is_truth else values[slot]

    def release(self) -> None:
        """Break the reference cycle among the images, so that their arrays are freed at once."""
        self.family.clear()
