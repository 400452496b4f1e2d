"""Between a task's actuators and Gymnasium's action spaces."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native


def _flat(values: NDArray[Any], dtype: type[np.generic]) -> NDArray[Any]:
    """As Rust can borrow them. `np.require` would show in a cart-pole's step."""
    return values.astype(dtype, copy=not values.flags.aligned).ravel()


class Actions:
    """An action is an index if every actuator has a list of values, and else the values themselves."""

    def __init__(self, actuators: list[_native.Actuator]) -> None:
        if not actuators:
            raise ValueError("this scene has no actuators, so there is nothing for an agent to do")
        self.names = tuple(name for name, _, _ in actuators)
        self._values = [np.array(values, np.float32) for _, _, values in actuators]
        self._is_discrete = all(span is None for _, span, _ in actuators)
        self.space: gymnasium.Space[Any]
        if not self._is_discrete:
            low, high = np.array(
                [span or (min(values), max(values)) for _, span, values in actuators], np.float32
            ).T
            self.space = gymnasium.spaces.Box(low, high, dtype=np.float32)
        elif len(actuators) == 1:
            self.space = gymnasium.spaces.Discrete(len(self._values[0]))
        else:
            self.space = gymnasium.spaces.MultiDiscrete([len(values) for values in self._values])
        self._shape = self.space.shape or ()

    def step(self, batch: _native.Batch, actions: ArrayLike, rows: tuple[int, ...]) -> _native.Results:
        """`rows` is the shape of the environments."""
        given = np.asarray(actions)
        if given.dtype.kind not in ("iub" if self._is_discrete else "iubf"):
            wanted = "a whole number" if self._is_discrete else "a number"
            raise ValueError(f"an action is {wanted}, and these are of type {given.dtype}")
        shape = rows + self._shape
        if given.shape != shape and (self._shape, given.shape) != ((1,), rows):
            raise ValueError(f"actions must have the shape {shape}, and have {given.shape}")
        if self._is_discrete:
            return batch.step_by_index(_flat(given, np.int64))
        return batch.step(_flat(given, np.float32))

    def from_values(self, values: NDArray[np.float32], rows: tuple[int, ...]) -> NDArray[Any]:
        if not self._is_discrete:
            return values.reshape(rows + self._shape)
        columns = values.reshape(-1, len(self._values)).T
        indices = [
            (own[:, None] == known).argmax(axis=1) for own, known in zip(columns, self._values, strict=True)
        ]
        return np.stack(indices, axis=1).reshape(rows + self._shape)
