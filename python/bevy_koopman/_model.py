"""A fitted model, stepped on NumPy arrays."""

from __future__ import annotations

from os import PathLike

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native


class Model:
    """A model from `koopman fit` or `koopman run`. Angles are in radians, whatever its files held."""

    def __init__(self, native: _native.Model) -> None:
        """Use `Model.load`."""
        self._native = native
        self.state = tuple(native.state)
        """The names of the state's variables, in order."""
        self.angles = tuple(native.angles)
        """Those of them that wrap."""
        self.controls = tuple(native.controls)
        """The names of the continuous inputs, in order."""
        self.actions = tuple(native.actions)
        """How the files spelt each discrete action. `step` takes the index."""
        self.delays = native.delays
        """How many earlier states a step looks at."""
        self.time_step = native.time_step
        """The seconds in a step, if known."""

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Model:
        """Reads a model file."""
        return cls(_native.Model.load(path))

    def step(self, states: ArrayLike, inputs: ArrayLike | None = None) -> NDArray[np.float64]:
        """The next state of each system, in an array of shape (..., len(state)).

        `states` has that shape too. `inputs` has the shape (..., len(controls)), or (...) for actions or
        a single control. With delays, both have one more axis after the dots, of length `delays + 1` and
        oldest first. A system whose step diverges gets NaN.
        """
        given = np.asarray(states, dtype=np.float64)
        history = (self.delays + 1,) if self.delays else ()
        each = (*history, len(self.state))
        if given.shape[-len(each) :] != each:
            raise ValueError(f"states must have a shape that ends in {each}, and have {given.shape}")
        systems = given.shape[: -len(each)]
        pushes = self._checked_inputs(inputs, systems + history)
        return self._native.step(given.ravel(), pushes.ravel()).reshape(*systems, len(self.state))

    def _checked_inputs(self, inputs: ArrayLike | None, rows: tuple[int, ...]) -> NDArray[np.float64]:
        width = 1 if self.actions else len(self.controls)
        if inputs is None and width > 0:
            raise ValueError(f"this model needs inputs: {', '.join(self.controls) or 'an action'}")
        if inputs is None:
            return np.empty(0)
        if width == 0:
            raise ValueError("this model has no inputs")
        given = np.asarray(inputs, dtype=np.float64)
        if given.shape != (*rows, width) and (width, given.shape) != (1, rows):
            raise ValueError(f"inputs must have the shape {(*rows, width)}, and have {given.shape}")
        return given

    def __repr__(self) -> str:
        return f"Model(state={self.state}, inputs={self.controls or self.actions}, delays={self.delays})"
