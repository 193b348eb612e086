"""The memory image of a record: a row of 8-byte slots that compiled code reads through one pointer."""

import ctypes
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from itsqp_exp.native.record import Record


class Field(NamedTuple):
    """`kind` is float, int, bool, text, generator, an array's (dtype, ndim) or a record's Layout."""

    name: str
    kind: Any
    slot: int


class Layout(NamedTuple):
    cls: type
    fields: tuple[Field, ...]


_SCALARS = {float: "float", np.float64: "float", int: "int", np.int64: "int", bool: "bool", np.bool_: "bool"}
_CODES = {"float": "d", "int": "q", "bool": "q"}
_DTYPES = {np.dtype(np.float64): "float64", np.dtype(np.int64): "int64"}


def text_code(text: str) -> int:
    """Compiled code compares a string attribute with a literal through this number."""
    return zlib.crc32(text.encode())


_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _generator_slots(generator: np.random.Generator) -> list[int]:
    """The start of NumPy's `bitgen_t`: the state, then next_uint64, next_uint32 and next_double."""
    return list((ctypes.c_int64 * 4).from_address(_capsule_pointer(generator.bit_generator.capsule, b"BitGenerator")))


class Image:
    """A record and the records it holds, laid out for compiled code. Arrays are shared, scalars copied."""

    layout: Layout
    address: int

    def __init__(self, record: Record, images: dict[int, "Image"] | None = None) -> None:
        self._images = {} if images is None else images
        self._record = record
        fields: list[Field] = []
        slots: list[Any] = []
        codes = ""
        for name, value in vars(record).items():
            kind: Any = _SCALARS.get(type(value))
            if kind:
                content = [value if kind == "float" else int(value)]
            elif type(value) is np.ndarray and value.dtype in _DTYPES and value.flags.c_contiguous:
                kind, content = (_DTYPES[value.dtype], value.ndim), [value.ctypes.data, *value.shape]
            elif isinstance(value, Record):
                if id(value) not in self._images:
                    self._images[id(value)] = Image(value, self._images)
                kind, content = self._images[id(value)].layout, [self._images[id(value)].address]
            elif isinstance(value, str):
                kind, content = "text", [text_code(value)]
            elif isinstance(value, np.random.Generator):
                kind, content = "generator", _generator_slots(value)
            else:
                continue
            fields.append(Field(name, kind, len(slots)))
            slots += content
            codes += "d" if kind == "float" else "q" * len(content)
        self.layout = Layout(type(record), tuple(fields))
        self._codes = codes
        self._memory = ctypes.create_string_buffer(struct.pack(codes, *slots))
        self.address = ctypes.addressof(self._memory)

    def read_back(self) -> None:
        """Copy the scalars that compiled code has changed into the Python objects."""
        for image in (self, *self._images.values()):
            values = struct.unpack_from(image._codes, image._memory)
            attributes = vars(image._record)
            for name, kind, slot in image.layout.fields:
                if type(kind) is str and kind in _CODES:
                    attributes[name] = bool(values[slot]) if kind == "bool" else values[slot]

    def release(self) -> None:
        """Break the reference cycle among the images, so that their arrays are freed at once."""
        self._images.clear()
