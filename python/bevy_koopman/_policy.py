"""A stored policy, played on NumPy arrays."""

from __future__ import annotations

from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._actions import Actions
from ._episodes import CART_POLE_ORDER


class Policy:
    """A policy from `koopman train` or `koopman run`."""

    def __init__(self, native: _native.Policy) -> None:
        """Use `Policy.load`."""
        self._native = native
        own = native.observations
        self.observations = tuple(CART_POLE_ORDER if sorted(own) == sorted(CART_POLE_ORDER) else own)
        """What it must be shown, in order. For the cart-pole that is Gymnasium's order."""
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

    def __reduce__(self) -> tuple[Callable[[str], Policy], tuple[str]]:
        return _from_ron, (self._native.to_ron(),)

    def __repr__(self) -> str:
        return f"Policy(observations={self.observations}, actuators={self.actuators})"


def _from_ron(text: str) -> Policy:
    return Policy(_native.Policy.from_ron(text))
