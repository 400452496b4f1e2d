"""A stored policy, played on NumPy arrays."""

from __future__ import annotations

import warnings
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._actions import Actions


class Policy:
    """A policy from `koopman train` or `koopman run`."""

    def __init__(self, native: _native.Policy) -> None:
        """Use `Policy.load`."""
        self._native = native
        own = native.observations
        self.meanings = native.meanings
        """How its scene defined each name that the observations use."""
        self.time_step = native.time_step
        """The seconds in a step of its training, if known."""
        self.observations = tuple(native.shown)
        """What it must be shown, in order. For the built-in cart-pole that is Gymnasium's order."""
        self._order = (
            None if list(self.observations) == own else [self.observations.index(name) for name in own]
        )
        self._actions = Actions(native.actuators)
        self.actuators = self._actions.names
        """What it sets, in order."""
        self.action_space = self._actions.space

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Policy:
        """Reads a policy file."""
        return cls(_native.Policy.load(path))

    def act(self, observations: ArrayLike) -> Any:
        """The best action for one observation, or for each of many, as its environment takes it."""
        given = np.asarray(observations, dtype=np.float32)
        if given.shape[-1:] != (len(self.observations),):
            names = ", ".join(self.observations)
            raise ValueError(
                f"an observation has {len(self.observations)} numbers ({names}), not {given.shape}"
            )
        values = self._native.act((given if self._order is None else given[..., self._order]).ravel())
        return self._actions.from_values(values, given.shape[:-1])[()]

    def check(self, env: Any) -> None:
        """Holds it against an environment of this package, or a vector of them.

        Other observations or actions raise `ValueError`. Another time step, or another meaning of an
        observation, gets a warning.
        """
        episodes = getattr(env.unwrapped, "_episodes", None)
        if episodes is None:
            raise ValueError("only this package's environments say what they observe; compare `time_step`")
        for difference in self._native.check(episodes.scene):
            warnings.warn(difference, stacklevel=2)

    def __repr__(self) -> str:
        return f"Policy(observations={self.observations}, actuators={self.actuators})"
