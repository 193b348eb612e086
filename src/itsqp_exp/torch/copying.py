"""Lets a lambda follow its model through `deepcopy` and `pickle`."""

import io
import pickle
from collections.abc import Callable
from types import BuiltinMethodType, FunctionType
from typing import Any

import cloudpickle
import torch


class Portable:
    """A closure whose copy refers to the copies of the tensors and modules that it used.

    Left alone, `deepcopy` would share a function, which then constrains the original model, and `pickle` would
    refuse a lambda.
    """

    def __init__(self, closure: Callable[[], Any]) -> None:
        self.closure: Callable[[], Any] | None = closure
        self.code = b""
        self.objects: list[Any] = []

    def __call__(self) -> Any:
        if self.closure is None:  # Not while unpickling, when a model that holds its optimizer is still incomplete.
            reader: Any = _Reader(io.BytesIO(self.code))
            reader.objects = self.objects
            self.closure = reader.load()
        return self.closure()

    def __getstate__(self) -> dict[str, Any]:
        if not isinstance(self.closure, FunctionType | BuiltinMethodType):
            return vars(self)
        file = io.BytesIO()
        writer = _Writer(file)
        writer.dump(self.closure)
        return {"closure": None, "code": file.getvalue(), "objects": writer.objects}


class _Scout(cloudpickle.Pickler):
    """Leaves tensors, modules and optimizers to whoever copies the closure's optimizer, so that each is copied once."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.objects: list[Any] = []

    def leaves(self, value: Any) -> bool:
        return isinstance(value, torch.Tensor | torch.nn.Module | torch.optim.Optimizer)

    def persistent_id(self, value: Any) -> int | None:
        if not self.leaves(value):
            return None
        self.objects.append(value)
        return len(self.objects) - 1


class _Writer(_Scout):
    """Also leaves an object that holds an optimizer, such as a trainer, which is being copied along with it."""

    def leaves(self, value: Any) -> bool:
        if super().leaves(value):
            return True
        if isinstance(value, type) or type(value).__module__ == "builtins":
            return False
        scout = _Scout(io.BytesIO())
        scout.dump(value)
        return any(isinstance(held, torch.optim.Optimizer) for held in scout.objects)


class _Reader(pickle.Unpickler):
    objects: list[Any]

    def persistent_load(self, index: int) -> Any:
        return self.objects[index]
