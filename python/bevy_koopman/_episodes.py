"""What one environment and a vector of them both need of the native batch."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal, get_args

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._actions import Actions
from ._model import Model
from ._picture import paint

Backend = Literal["surrogate", "equations", "physics"]
File = str | PathLike[str]
Floats = NDArray[np.float32]
Flags = NDArray[np.bool_]
Info = dict[str, Any]
Parameters = dict[str, ArrayLike | None]

ENDLESS = 2**32 - 1
RENDER_MODES = ["rgb_array"]


@functools.lru_cache(maxsize=32)
def _baked(task: str | None, file: Path | None, contents: bytes) -> _native.Model | None:
    """One bake serves every environment of a scene, until its file changes."""
    return (_native.Scene.load(file) if file else _native.Scene.built_in(task or "")).bake()


def _own_model(task: str | None, scene: File | None, native: _native.Scene) -> _native.Model | None:
    if not native.has_engine:
        return None
    file = None if scene is None else Path(scene).resolve()
    return _baked(task, file, file.read_bytes() if file else b"")


def _given_model(model: Model | File, native: _native.Scene) -> _native.Model:
    given = (model if isinstance(model, Model) else Model.load(model))._native
    if (doubt := native.vet(given)) is not None:
        warnings.warn(doubt, stacklevel=2)
    return given


def _draw_seed(random: np.random.Generator) -> int:
    return int(random.integers(2**63))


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
        add_hint: bool = False,
        render_mode: str | None = None,
    ) -> None:
        """Without a `time_limit`, the scene's own holds. That of a scene file holds in any case."""
        if task is None and scene is None:
            raise ValueError('give the path of a scene file, as in scene="reacher.ron"')
        if backend not in get_args(Backend):
            raise ValueError(f'backend must be "surrogate", "equations" or "physics", and is {backend!r}')
        if backend != "surrogate" and model is not None:
            raise ValueError(f'backend="{backend}" uses no model; leave one of them out')
        if render_mode not in (None, *RENDER_MODES):
            raise ValueError(f'render_mode must be "rgb_array" or None, and is {render_mode!r}')
        if count < 1:
            raise ValueError(f"num_envs must be at least 1, and is {count}")
        if time_limit is not None and not 0 < time_limit <= ENDLESS:
            raise ValueError(f"max_episode_steps must be between 1 and 2**32 - 1, and is {time_limit}")
        native = _native.Scene.built_in(task or "") if scene is None else _native.Scene.load(scene)
        for doubt in native.warnings():
            warnings.warn(doubt, stacklevel=2)
        if model is not None:
            stepper: _native.Model | None = _given_model(model, native)
        else:
            stepper = _own_model(task, scene, native) if backend == "surrogate" else None
        self.scene = native
        self.time_limit = min(
            time_limit or native.time_limit, ENDLESS if scene is None else native.time_limit
        )
        self._keywords: dict[str, Any] = {
            "model": stepper,
            "equations": backend == "equations" or (backend == "surrogate" and native.has_engine),
            "fallback": fallback,
            "time_limit": self.time_limit,
            "autoreset": autoreset.value,
        }
        self.batch = _native.Batch(native, count, **self._keywords)
        observed, state = self.batch.observations, self.batch.state
        self.state_names = tuple(observed if sorted(observed) == sorted(state) else state)
        self._adds_hint = add_hint
        # The states that were handed out, and a copy that shows what has been written to them since.
        self._lent: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None
        bounds = np.array(self.batch.bounds, dtype=np.float32)
        self.observation_space = gymnasium.spaces.Box(-bounds, bounds, dtype=np.float32)
        self.actions = Actions(self.batch.actuators)
        self.count = count
        self.render_mode = render_mode
        self.metadata = {
            "render_modes": RENDER_MODES,
            "render_fps": max(round(1 / (self.batch.time_step or 1)), 1),
        }
        self._seeded_from: np.random.Generator | None = None

    def __getstate__(self) -> dict[str, Any]:
        self.take_edits()
        return {**self.__dict__, "batch": self.batch.snapshot()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.batch = _native.Batch(self.scene, self.count, **self._keywords)
        self.batch.restore(state["batch"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Episodes:
        """Shares what cannot change, which a search that copies often would mostly wait for."""
        state = self.__getstate__()
        memo.update({id(frozen): frozen for frozen in (self.scene, self._keywords["model"], state["batch"])})
        twin = memo[id(self)] = Episodes.__new__(Episodes)
        twin.__setstate__(copy.deepcopy(state, memo))
        return twin

    def reset(
        self,
        random: np.random.Generator,
        options: Info | Sequence[Info | None] | None,
        seeds: Sequence[int | None] | None = None,
    ) -> Floats:
        """The starts follow from the environment's generator, so a new one seeds the batch again."""
        self.take_edits()
        mask = None
        if isinstance(options, Sequence):
            self._check_count("options", options)
            for environment, own in enumerate(options):
                self._set_starts([environment], own or {})
        else:
            options = dict(options or {})
            mask = self._mask(options.pop("reset_mask")) if "reset_mask" in options else None
            if options or mask is None:
                self._set_starts(None if mask is None else np.flatnonzero(mask).tolist(), options)
        if seeds is None:
            observations = self.batch.reset(None if random is self._seeded_from else _draw_seed(random), mask)
        else:
            self._check_count("seeds", seeds)
            own_seeds = [_draw_seed(random if seed is None else seeding.np_random(seed)[0]) for seed in seeds]
            chosen = zip(own_seeds, mask or [True] * self.count, strict=True)
            observations = self.batch.reset_each([seed if is_reset else None for seed, is_reset in chosen])
        self._seeded_from = random
        return observations

    def _check_count(self, what: str, given: Sequence[Any]) -> None:
        if len(given) != self.count:
            raise ValueError(f"{self.count} environments need as many {what}, and got {len(given)}")

    def _set_starts(self, environments: list[int] | None, options: Info) -> None:
        if unknown := set(options) - {"low", "high"}:
            raise ValueError(
                f"unknown reset options {sorted(unknown)}; there are 'low', 'high' and 'reset_mask'"
            )
        self.batch.set_start_ranges(environments, self._start_ranges(options) if options else [])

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
        state = self.batch.state
        try:
            low, high = (
                np.broadcast_to(np.asarray(options[end], float), len(state)) for end in ("low", "high")
            )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"'low' and 'high' must both be a number, or one for each of {', '.join(state)}"
            ) from error
        return list(zip(low.tolist(), high.tolist(), strict=True))

    def _check_started(self, call: str) -> None:
        if self._seeded_from is None:
            raise gymnasium.error.ResetNeeded(f"call reset before {call}")

    def step(self, actions: ArrayLike, rows: tuple[int, ...]) -> tuple[Floats, Floats, Flags, Flags, Info]:
        """The info has an array for each key."""
        self._check_started("step")
        self.take_edits()
        observations, rewards, terminated, truncated, untrusted = self.actions.step(self.batch, actions, rows)
        info: Info = {"untrusted": untrusted}
        if (hints := self.batch.hints()) is not None:
            info["hint"] = hints
            if self._adds_hint:
                rewards += hints
        if (successes := self.batch.successes()) is not None:
            info["is_success"] = successes
        return observations, rewards, terminated, truncated, info

    def states(self) -> NDArray[np.float64] | None:
        """A row for each environment. What is written to it takes effect before the next step."""
        if self._seeded_from is None:
            return None
        if self._lent is None:
            states = self.batch.states()[:, [self.batch.state.index(name) for name in self.state_names]]
            self._lent = states.astype(np.float64), states.astype(np.float64)
        return self._lent[0]

    def set_states(self, where: int | slice, states: ArrayLike) -> None:
        lent, given = self.states(), np.asarray(states, np.float64)
        if lent is None:
            raise gymnasium.error.ResetNeeded("call reset before setting the state")
        if given.shape != lent[where].shape:
            names = ", ".join(self.state_names)
            raise ValueError(
                f"the state ({names}) must have the shape {lent[where].shape}, and has {given.shape}"
            )
        lent[where] = given
        self.take_edits()

    def take_edits(self) -> None:
        if self._lent is None:
            return
        (states, before), self._lent = self._lent, None
        changed = np.flatnonzero((states != before).any(axis=1))
        if len(changed):
            own = states[changed][:, [self.state_names.index(name) for name in self.batch.state]]
            self.batch.set_states(changed.tolist(), own.astype(np.float32).ravel())

    def parameters(self) -> dict[str, Floats]:
        return {name: self.batch.parameter(name) for name in self.batch.parameters}

    def parameters_of(self, environment: int) -> dict[str, float]:
        return {name: float(values[environment]) for name, values in self.parameters().items()}

    def set_parameters(self, environments: Sequence[int], parameters: Parameters) -> None:
        count = len(environments)
        settings = []
        for name, values in parameters.items():
            given = np.asarray(np.nan if values is None else values, np.float32)
            if given.shape not in ((), (count,)):
                raise ValueError(f"`{name}` needs one number or {count}, and has the shape {given.shape}")
            settings.append((name, np.broadcast_to(given, count).tolist()))
        self.batch.set_parameters(list(environments), settings)

    def picture(self, environment: int) -> NDArray[np.uint8]:
        self._check_started("render")
        self.take_edits()
        return paint(*self.batch.sketch(environment))
