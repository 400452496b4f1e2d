"""A scene as a Gymnasium environment, alone and in a vector."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from ._episodes import ENDLESS, RENDER_MODES, Episodes, Flags, Floats, Info


class SceneEnv(gymnasium.Env[Floats, Any]):
    """One environment of a scene.

    Keywords:
        scene: a scene file.
        task: in its place, the name of a built-in scene.
        backend: "surrogate", or "physics" for Rapier.
        model: a `Model` or its file. Without one, the built-in model is used or one is baked.
        fallback: whether Rapier takes the steps that are outside the model's region.
        render_mode: "rgb_array" or None.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 50}  # noqa: RUF012

    def __init__(self, **keywords: Any) -> None:
        # `gymnasium.make` adds a built-in scene's time limit as a wrapper.
        self._episodes = Episodes(1, ENDLESS, AutoresetMode.NEXT_STEP, **keywords)
        self._is_over = False
        self.metadata = self._episodes.metadata
        self.render_mode = self._episodes.render_mode
        self.observation_space = self._episodes.observation_space
        self.action_space = self._episodes.actions.space
        self.observation_names = tuple(self._episodes.batch.observations)
        self.action_names = self._episodes.actions.names

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        super().reset(seed=seed)
        self._is_over = False
        return self._episodes.reset(self.np_random, options)[0], {}

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, Info]:
        if self._is_over:
            gymnasium.logger.warn("step was called after the episode ended, so a new one starts; call reset")
        observations, rewards, terminated, truncated, untrusted = self._episodes.step(action, ())
        self._is_over = bool(terminated[0] or truncated[0])
        info = {"untrusted": bool(untrusted[0])}
        return observations[0], float(rewards[0]), bool(terminated[0]), bool(truncated[0]), info

    def render(self) -> Any:
        return self._episodes.picture(0) if self.render_mode else None

    def get_parameters(self) -> dict[str, float]:
        """The parameters and the goals that the scene draws for each episode."""
        return {name: float(values[0]) for name, values in self._episodes.parameters().items()}

    def set_parameters(self, parameters: dict[str, ArrayLike | None]) -> None:
        """Sets some of those, now and for the episodes to come. With None, those draw it again."""
        self._episodes.set_parameters(parameters)


class SceneVectorEnv(gymnasium.vector.VectorEnv):
    """Many environments of a scene, with the keywords of `SceneEnv`."""

    metadata = {**SceneEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keywords: Any,
    ) -> None:
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self._episodes = Episodes(num_envs, max_episode_steps, self.autoreset_mode, **keywords)
        self.num_envs = num_envs
        self.metadata = {**self._episodes.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = self._episodes.render_mode
        self.single_observation_space = self._episodes.observation_space
        self.single_action_space = self._episodes.actions.space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_names = tuple(self._episodes.batch.observations)
        self.action_names = self._episodes.actions.names

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        super().reset(seed=seed)
        return self._episodes.reset(self.np_random, options), {}

    def step(self, actions: ArrayLike) -> tuple[Floats, Floats, Flags, Flags, Info]:
        observations, rewards, terminated, truncated, untrusted = self._episodes.step(
            actions, (self.num_envs,)
        )
        info: Info = {"untrusted": untrusted, "_untrusted": np.ones(self.num_envs, np.bool_)}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and (ended := terminated | truncated).any():
            last = self._episodes.batch.final_observations()
            info["final_obs"] = np.full(self.num_envs, None, object)
            for environment in np.flatnonzero(ended):
                info["final_obs"][environment] = last[environment].copy()
            info["final_info"] = {"untrusted": untrusted & ended, "_untrusted": ended.copy()}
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

    def set_parameters(self, parameters: dict[str, ArrayLike | None]) -> None:
        """Sets some of those, now and for the episodes to come. With None or NaN, those draw it again."""
        self._episodes.set_parameters(parameters)


class CartPoleEnv(SceneEnv):
    """One cart-pole. It observes x, its speed, the lean and its rate. 0 pushes left, and 1 right."""

    def __init__(self, *, swing_up: bool = False, **keywords: Any) -> None:
        super().__init__(task="swing_up" if swing_up else "cart_pole", is_cart_pole=True, **keywords)


class CartPoleVectorEnv(SceneVectorEnv):
    """Many cart-poles in one world."""

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = 500,
        *,
        swing_up: bool = False,
        **keywords: Any,
    ) -> None:
        limit = ENDLESS if max_episode_steps is None else max_episode_steps
        super().__init__(
            num_envs, limit, task="swing_up" if swing_up else "cart_pole", is_cart_pole=True, **keywords
        )
