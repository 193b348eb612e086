"""The base of the parts whose state is a few tensors."""

from typing import ClassVar

from torch import Tensor


class TensorState:
    SAVED: ClassVar[dict[str, str]]  # Each key of a checkpoint, with its attribute. A rename changes only the latter.

    def state_dict(self) -> dict[str, Tensor]:
        return {key: getattr(self, name).clone() for key, name in self.SAVED.items()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        for key, name in self.SAVED.items():
            setattr(self, name, state[key].clone())

    def convert_to(self, like: Tensor) -> None:
        """Gives each tensor of floats its device and precision, as is needed after a checkpoint or `model.to()`."""
        for name in self.SAVED.values():
            value = getattr(self, name)
            if value.is_floating_point() and (value.device, value.dtype) != (like.device, like.dtype):
                setattr(self, name, value.to(like))
