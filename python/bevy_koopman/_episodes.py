"""What one environment and a vector of them both need of the native batch."""

from __future__ import annotations

import functools
import warnings
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._actions import Actions
from ._model import Model
from ._picture import paint

Backend = Literal["surrogate", "physics"]
File = str | PathLike[str]
Floats = NDArray[np.float32]
Flags = NDArray[np.bool_]
Info = dict[str, Any]

CART_POLE_ORDER = ["x", "x_dot", "theta", "theta_dot"]
CART_POLE_START = 0.05
ENDLESS = 2**32 - 1
RENDER_MODES = ["rgb_array"]


@functools.lru_cache(maxsize=32)
def _baked(task: str | None, file: Path | None, contents: bytes) -> tuple[_native.Model | None, str | None]:
    """One bake serves every environment of a scene, until its file changes."""
    return (_native.Scene.load(file) if file else _native.Scene.built_in(task or "")).bake()


def _own_model(task: str | None, scene: File | None, native: _native.Scene) -> _native.Model | None:
    if not native.has_engine:
        return None
    file = None if scene is None else Path(scene).resolve()
    model, doubt = _baked(task, file, file.read_bytes() if file else b"")
    if doubt is not None:
        warnings.warn(f"{doubt}. So these environments run on Rapier", stacklevel=2)
    return model


class Episodes:
    def __init__(
        self,
        count: int,
        time_limit: int | None,
        autoreset: AutoresetMode,
        *,
        task: str | None = None,
        scene: File | None = None,
        backend: Backend = "surrogate",
        model: Model | File | None = None,
        fallback: bool | None = None,
        render_mode: str | None = None,
        is_cart_pole: bool = False,
    ) -> None:
        """Without a `time_limit`, the scene's own holds. That of a scene file holds in any case."""
        if task is None and scene is None:
            raise ValueError('give the path of a scene file, as in scene="reacher.ron"')
        if backend not in ("surrogate", "physics"):
            raise ValueError(f'backend must be "surrogate" or "physics", and is {backend!r}')
        if backend == "physics" and model is not None:
            raise ValueError('backend="physics" uses no model; leave one of them out')
        if render_mode not in (None, *RENDER_MODES):
            raise ValueError(f'render_mode must be "rgb_array" or None, and is {render_mode!r}')
        if count < 1:
            raise ValueError(f"num_envs must be at least 1, and is {count}")
        if time_limit is not None and not 0 < time_limit <= ENDLESS:
            raise ValueError(f"max_episode_steps must be between 1 and 2**32 - 1, and is {time_limit}")
        native = _native.Scene.built_in(task or "") if scene is None else _native.Scene.load(scene)
        self._cart_pole_bounds = native.cart_pole_bounds
        if is_cart_pole and self._cart_pole_bounds is None:
            raise ValueError('this needs a cart-pole scene; "bevy_koopman/Scene-v0" takes any')
        if model is not None:
            stepper: _native.Model | None = (model if isinstance(model, Model) else Model.load(model))._native
        else:
            stepper = _own_model(task, scene, native) if backend == "surrogate" else None
        self.batch = _native.Batch(
            native,
            count,
            model=stepper,
            fallback=fallback,
            time_limit=min(time_limit or native.time_limit, ENDLESS if scene is None else native.time_limit),
            autoreset=autoreset.value,
            observing=CART_POLE_ORDER if self._cart_pole_bounds else None,
        )
        bounds = np.array(self._cart_pole_bounds or self.batch.bounds, dtype=np.float32)
        self.observation_space = gymnasium.spaces.Box(-bounds, bounds, dtype=np.float32)
        self.actions = Actions(self.batch.actuators)
        self.count = count
        self.render_mode = render_mode
        self.metadata = {
            "render_modes": RENDER_MODES,
            "render_fps": max(round(1 / (self.batch.time_step or 1)), 1),
        }
        self._seeded_from: np.random.Generator | None = None

    def reset(self, random: np.random.Generator, options: Info | None) -> Floats:
        """The starts follow from the environment's generator, so a new one seeds the batch again."""
        options = options or {}
        if unknown := set(options) - {"low", "high", "reset_mask"}:
            raise ValueError(
                f"unknown reset options {sorted(unknown)}; there are 'low', 'high' and 'reset_mask'"
            )
        mask = self._mask(options["reset_mask"]) if "reset_mask" in options else None
        if "low" in options or "high" in options:
            self.batch.set_start_ranges(self._start_ranges(options))
        elif mask is None:
            self.batch.set_start_ranges([])
        observations = self.batch.reset(
            None if random is self._seeded_from else int(random.integers(2**63)), mask
        )
        self._seeded_from = random
        return observations

    def _mask(self, mask: ArrayLike) -> list[bool] | None:
        given = np.asarray(mask)
        if given.dtype != np.bool_ or given.shape != (self.count,):
            raise ValueError(
                f"reset_mask must be {self.count} booleans, and is {given.dtype} of the shape {given.shape}"
            )
        if self._seeded_from is None and not given.all():
            raise gymnasium.error.ResetNeeded("the first reset must be of all the environments")
        return None if self._seeded_from is None else list(given.tolist())

    def _start_ranges(self, options: Info) -> list[tuple[float, float]]:
        usual = {"low": -CART_POLE_START, "high": CART_POLE_START} if self._cart_pole_bounds else {}
        state = self.batch.state
        try:
            low, high = (
                np.broadcast_to(np.asarray((usual | options)[end], float), len(state))
                for end in ("low", "high")
            )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"'low' and 'high' must both be a number, or one for each of {', '.join(state)}"
            ) from error
        return list(zip(low.tolist(), high.tolist(), strict=True))

    def _check_started(self, call: str) -> None:
        if self._seeded_from is None:
            raise gymnasium.error.ResetNeeded(f"call reset before {call}")

    def step(self, actions: ArrayLike, rows: tuple[int, ...]) -> tuple[Floats, Floats, Flags, Flags, Flags]:
        self._check_started("step")
        return self.batch.step(self.actions.to_values(actions, rows))

    def parameters(self) -> dict[str, Floats]:
        return {name: self.batch.parameter(name) for name in self.batch.parameters}

    def set_parameters(self, parameters: dict[str, ArrayLike | None]) -> None:
        for name, values in parameters.items():
            given = np.asarray(np.nan if values is None else values, np.float32)
            if given.shape not in ((), (self.count,)):
                raise ValueError(
                    f"`{name}` needs one number or {self.count}, and has the shape {given.shape}"
                )
            self.batch.set_parameter(name, np.full(self.count, given, np.float32))

    def picture(self, environment: int) -> NDArray[np.uint8]:
        self._check_started("render")
        return paint(*self.batch.sketch(environment))
