"""The cart-pole as a Gymnasium environment, alone and in a vector."""

from __future__ import annotations

from os import PathLike
from typing import Any, Literal

import gymnasium
import numpy as np
from gymnasium.envs.classic_control.utils import maybe_parse_reset_bounds
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._model import Model

Backend = Literal["surrogate", "physics"]
File = str | PathLike[str]
Floats = NDArray[np.float32]
Flags = NDArray[np.bool_]
Info = dict[str, Any]


class _CartPoles:
    """What both environments need of the native batch."""

    def __init__(
        self,
        count: int,
        time_limit: int | None,
        *,
        backend: Backend = "surrogate",
        scene: File | None = None,
        model: Model | File | None = None,
        fallback: bool = False,
        swing_up: bool = False,
        render_mode: str | None = None,
    ) -> None:
        if backend not in ("surrogate", "physics"):
            raise ValueError(f'backend must be "surrogate" or "physics", and is {backend!r}')
        if backend == "physics" and model is not None:
            raise ValueError('backend="physics" uses no model; leave one of them out')
        if render_mode is not None:
            raise ValueError(f"these environments have no renderer, so no render_mode {render_mode!r}")
        if count < 1:
            raise ValueError(f"num_envs must be at least 1, and is {count}")
        if time_limit is not None and not 0 < time_limit < 2**32:
            raise ValueError(f"max_episode_steps must be between 1 and 2**32 - 1, and is {time_limit}")
        loaded = model if model is None or isinstance(model, Model) else Model.load(model)
        self.batch = _native.Batch(
            count,
            swing_up=swing_up,
            scene=scene,
            on_surrogate=backend == "surrogate",
            model=None if loaded is None else loaded._native,
            fallback=fallback,
            time_limit=time_limit,
        )
        bounds = np.array(self.batch.bounds, dtype=np.float32)
        self.observation_space = gymnasium.spaces.Box(-bounds, bounds, dtype=np.float32)
        self.seeded_from: np.random.Generator | None = None

    def reset(self, random: np.random.Generator, options: Info | None) -> Floats:
        """The starts follow from the environment's generator, so a new one seeds the batch again."""
        if unknown := set(options or ()) - {"low", "high"}:
            raise ValueError(f"unknown reset options {sorted(unknown)}; there are 'low' and 'high'")
        low, high = maybe_parse_reset_bounds(options, -0.05, 0.05)
        observations = self.batch.reset(None if random is self.seeded_from else int(random.integers(2**63)))
        self.seeded_from = random
        if options:
            observations = random.uniform(low, high, observations.shape).astype(np.float32)
            self.batch.place(observations)
        return observations

    def step(self, actions: ArrayLike, shape: tuple[int, ...]) -> tuple[Floats, Floats, Flags, Flags]:
        if self.seeded_from is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        given = np.asarray(actions)
        if given.dtype.kind not in "iub":
            raise ValueError(f"an action is the whole number 0 or 1, and these are of type {given.dtype}")
        if given.shape != shape:
            raise ValueError(f"actions must have the shape {shape}, and have {given.shape}")
        return self.batch.step(np.require(given, np.int64, ["C", "A"]).reshape(-1))


class CartPoleEnv(gymnasium.Env[Floats, Any]):
    """One cart-pole. It observes x, its velocity, the pole's lean and its rate. 0 pushes left, and 1 right.

    Keywords:
        backend: "surrogate", or "physics" for Rapier.
        scene: a cart-pole scene file, in place of the built-in one.
        model: a `Model` or its file. Without one, the built-in model is used or one is learned.
        fallback: whether Rapier takes the steps that are outside the model's region.
    """

    metadata = {"render_modes": []}  # noqa: RUF012

    def __init__(self, **keywords: Any) -> None:
        # `gymnasium.make` adds the time limit as a wrapper.
        self._carts = _CartPoles(1, None, **keywords)
        self._is_over = False
        self.observation_space = self._carts.observation_space
        self.action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        super().reset(seed=seed)
        self._is_over = False
        return self._carts.reset(self.np_random, options)[0], {}

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, Info]:
        if self._is_over:
            gymnasium.logger.warn("step was called after the episode ended, so a new one starts; call reset")
        observations, rewards, terminated, truncated = self._carts.step(action, ())
        self._is_over = bool(terminated[0] or truncated[0])
        return observations[0], float(rewards[0]), bool(terminated[0]), bool(truncated[0]), {}


class CartPoleVectorEnv(gymnasium.vector.VectorEnv):
    """Many cart-poles in one world, with the keywords of `CartPoleEnv`."""

    metadata = {"render_modes": [], "autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, num_envs: int = 1, max_episode_steps: int | None = 500, **keywords: Any) -> None:
        self._carts = _CartPoles(num_envs, max_episode_steps, **keywords)
        self.num_envs = num_envs
        self.single_observation_space = self._carts.observation_space
        self.single_action_space = gymnasium.spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        super().reset(seed=seed)
        return self._carts.reset(self.np_random, options), {}

    def step(self, actions: ArrayLike) -> tuple[Floats, Floats, Flags, Flags, Info]:
        return *self._carts.step(actions, (self.num_envs,)), {}

    def on_physics(self) -> int:
        """How many of the environments Rapier stepped last."""
        return self._carts.batch.on_physics()
