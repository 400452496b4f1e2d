"""A scene as a Gymnasium environment, alone and in a vector."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from ._episodes import ENDLESS, RENDER_MODES, Episodes, Flags, Floats, Info, Parameters


class _OfScene:
    """What one environment and a vector of them have in common."""

    _episodes: Episodes
    _spec: EnvSpec | None = None

    def _describe(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self.render_mode = episodes.render_mode
        self.observation_names = tuple(episodes.batch.observations)
        self.action_names = episodes.actions.names
        self.state_names = episodes.state_names

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """The registry cannot know the time limit of a scene file."""
        if spec is not None and spec.max_episode_steps is None and self._episodes.time_limit < ENDLESS:
            spec = dataclasses.replace(spec, max_episode_steps=self._episodes.time_limit)
        self._spec = spec


class SceneEnv(_OfScene, gymnasium.Env[Floats, Any]):
    """One environment of a scene.

    Keywords:
        scene: a scene file.
        task: in its place, the name of a built-in scene.
        backend: "surrogate" for a Koopman model or else the "equations"; or "physics" for Rapier.
        model: a `Model` or its file. Without one, the built-in model is used or one is baked.
        fallback: whether physics takes the steps that are outside the model's region.
        add_hint: whether the scene's `hint` is added to the rewards.
        render_mode: "rgb_array" or None.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 50}  # noqa: RUF012

    def __init__(
        self, *, is_timed_outside: bool = False, state_in_columns: bool = False, **keywords: Any
    ) -> None:
        # `gymnasium.make` adds a registered time limit as a wrapper, which its caller may lengthen.
        self._describe(
            Episodes(1, ENDLESS if is_timed_outside else None, AutoresetMode.NEXT_STEP, **keywords)
        )
        self._is_over = False
        self.metadata = self._episodes.metadata
        self.observation_space = self._episodes.observation_space
        self.action_space = self._episodes.actions.space

    @property
    def state(self) -> NDArray[np.float64] | None:
        """The variables of `state_names`, to be read or set."""
        states = self._episodes.states()
        return None if states is None else states[0]

    @state.setter
    def state(self, state: ArrayLike) -> None:
        self._episodes.set_states(0, state)
        self._is_over = False

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        super().reset(seed=seed)
        self._is_over = False
        return self._episodes.reset(self.np_random, options)[0], {}

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, Info]:
        if self._is_over:
            gymnasium.logger.warn("step was called after the episode ended, so a new one starts; call reset")
        observations, rewards, terminated, truncated, arrays = self._episodes.step(action, ())
        self._is_over = bool(terminated[0] or truncated[0])
        info = {key: values.item() for key, values in arrays.items()}
        return observations[0], float(rewards[0]), bool(terminated[0]), bool(truncated[0]), info

    def render(self) -> Any:
        return self._episodes.picture(0) if self.render_mode else None

    def get_parameters(self) -> dict[str, float]:
        """The parameters and the goals that the scene draws for each episode."""
        return self._episodes.parameters_of(0)

    def set_parameters(self, parameters: Parameters) -> None:
        """Sets some of those, now and for the episodes to come. With None, those draw it again."""
        self._episodes.set_parameters([0], parameters)


class SceneVectorEnv(_OfScene, gymnasium.vector.VectorEnv):
    """Many environments of a scene, with the keywords of `SceneEnv`."""

    metadata = {**SceneEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        is_timed_outside: bool = False,
        state_in_columns: bool = False,
        **keywords: Any,
    ) -> None:
        self._state_in_columns = state_in_columns
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self._describe(Episodes(num_envs, max_episode_steps, self.autoreset_mode, **keywords))
        self.num_envs = num_envs
        self._all = np.ones(num_envs, np.bool_)
        self.metadata = {**self._episodes.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = self._episodes.observation_space
        self.single_action_space = self._episodes.actions.space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    @property
    def state(self) -> NDArray[np.float64] | None:
        """For each environment a row with the variables of `state_names`, or a column, to be read or set."""
        states = self._episodes.states()
        return states.T if self._state_in_columns and states is not None else states

    @state.setter
    def state(self, states: ArrayLike) -> None:
        self._episodes.set_states(slice(None), np.transpose(states) if self._state_in_columns else states)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: Info | Sequence[Info | None] | None = None,
    ) -> tuple[Floats, Info]:
        """Either argument may be a list, with an entry for each environment."""
        if not isinstance(seed, Sequence | np.ndarray):
            super().reset(seed=seed)
            return self._episodes.reset(self.np_random, options), {}
        seeds = [None if own is None else int(own) for own in seed]
        super().reset(seed=next((own for own in seeds if own is not None), None))
        # The generator is now that of the first seed, whose first draw must not serve twice.
        self.np_random.integers(2**63)
        return self._episodes.reset(self.np_random, options, seeds), {}

    def step(self, actions: ArrayLike) -> tuple[Floats, Floats, Flags, Flags, Info]:
        observations, rewards, terminated, truncated, arrays = self._episodes.step(actions, (self.num_envs,))
        info: Info = arrays | {f"_{key}": self._all.copy() for key in arrays}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and (ended := terminated | truncated).any():
            last = self._episodes.batch.final_observations()
            info["final_obs"] = np.full(self.num_envs, None, object)
            for environment in np.flatnonzero(ended):
                info["final_obs"][environment] = last[environment].copy()
            final = {key: values * ended for key, values in arrays.items()}
            info["final_info"] = final | {f"_{key}": ended.copy() for key in arrays}
            info["_final_obs"], info["_final_info"] = ended, ended.copy()
        return observations, rewards, terminated, truncated, info

    def render(self) -> tuple[Any, ...] | None:
        return tuple(map(self.picture, range(self.num_envs))) if self.render_mode else None

    def picture(self, environment: int) -> NDArray[np.uint8]:
        """What `render` gives for one of the environments."""
        return self._episodes.picture(environment)

    def on_physics(self) -> int:
        """How many of the environments Rapier stepped last."""
        return self._episodes.batch.on_physics()

    def get_parameters(self) -> dict[str, Floats]:
        """The parameters and the goals that the scene draws, with a value for each environment."""
        return self._episodes.parameters()

    def set_parameters(self, parameters: Parameters) -> None:
        """Sets some of those, now and for the episodes to come. With None or NaN, those draw it again."""
        self._episodes.set_parameters(range(self.num_envs), parameters)
