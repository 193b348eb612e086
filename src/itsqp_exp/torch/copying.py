"""Lets a lambda follow its model through `deepcopy` and `pickle`.

Left alone, `deepcopy` would share a function, which then constrains the original model, and `pickle` would refuse a
lambda.
"""

import io
import pickle
from types import BuiltinMethodType, FunctionType
from typing import TypedDict

import cloudpickle
import torch

from itsqp_exp.torch.closures import Closure, NestedTensors


class PackedClosure(TypedDict):
    """Either a callable that copies well by itself, or a function's pickle and the objects that were left out of it."""

    function: Closure | None
    code: bytes
    objects: list[object]


def pack(closure: Closure | None) -> PackedClosure:
    """A copy of the result refers to the copies of the tensors and modules that the closure uses."""
    if isinstance(closure, _LazyClosure):
        return closure.packed()
    if not isinstance(closure, FunctionType | BuiltinMethodType):
        return {"function": closure, "code": b"", "objects": []}
    pickler = _ClosurePickler(file := io.BytesIO())
    pickler.dump(closure)
    return {"function": None, "code": file.getvalue(), "objects": pickler.objects}


def unpack(packed: PackedClosure) -> Closure | None:
    return _LazyClosure(packed) if packed["code"] else packed["function"]


class _LazyClosure:
    """Loads at its first call. While it is being unpickled, a model that holds its optimizer is still incomplete."""

    def __init__(self, packed: PackedClosure) -> None:
        self._packed = packed
        self._function: Closure | None = None

    def __call__(self) -> NestedTensors:
        if self._function is None:
            self._function = _ClosureUnpickler(self._packed).load()
        return self._function()

    def packed(self) -> PackedClosure:
        return self._packed if self._function is None else pack(self._function)


class _TorchFreePickler(cloudpickle.Pickler):
    """Leaves tensors, modules and optimizers to whoever copies the closure's optimizer, so that each is copied once."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.objects: list[object] = []

    def leaves_out(self, value: object) -> bool:
        return isinstance(value, torch.Tensor | torch.nn.Module | torch.optim.Optimizer)

    def persistent_id(self, value: object) -> int | None:
        if not self.leaves_out(value):
            return None
        self.objects.append(value)
        return len(self.objects) - 1


class _ClosurePickler(_TorchFreePickler):
    """Also leaves out an object that holds an optimizer, such as a trainer, which is being copied along with it."""

    def leaves_out(self, value: object) -> bool:
        if super().leaves_out(value):
            return True
        if isinstance(value, type) or type(value).__module__ == "builtins":
            return False
        trial = _TorchFreePickler(io.BytesIO())
        trial.dump(value)
        return any(isinstance(held, torch.optim.Optimizer) for held in trial.objects)


class _ClosureUnpickler(pickle.Unpickler):
    def __init__(self, packed: PackedClosure) -> None:
        super().__init__(io.BytesIO(packed["code"]))
        self._objects = packed["objects"]

    def persistent_load(self, index: int) -> object:
        return self._objects[index]
