"""The vector environments as Stable-Baselines3's `VecEnv`. Only this module needs that package."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv, VecMonitor

from ._environments import SceneVectorEnv
from ._episodes import Flags, Floats, Info

__all__ = ["SceneVecEnv", "make_vec_env"]


class SceneVecEnv(VecEnv):  # type: ignore[misc, unused-ignore]
    """Attributes and methods are those of the whole vector, so each is set or called once."""

    def __init__(self, envs: SceneVectorEnv) -> None:
        if envs.autoreset_mode is not AutoresetMode.SAME_STEP:
            raise ValueError("Stable-Baselines3 needs a vector with autoreset_mode=AutoresetMode.SAME_STEP")
        self.envs = envs
        self._actions: NDArray[Any] = np.empty(0)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = dict(envs.metadata)

    def reset(self) -> Floats:
        observations, _ = self.envs.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Floats, Floats, Flags, list[Info]]:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        ended = terminated | truncated
        infos: list[Info] = [{"untrusted": untrusted} for untrusted in info["untrusted"].tolist()]
        for environment in np.flatnonzero(ended):
            infos[environment]["terminal_observation"] = info["final_obs"][environment]
            infos[environment]["TimeLimit.truncated"] = not terminated[environment]
        return observations, rewards, ended, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[NDArray[np.uint8] | None]:
        return self.envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.envs, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any
    ) -> list[Any]:
        result = getattr(self.envs, method_name)(*method_args, **method_kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def make_vec_env(env_id: str, n_envs: int = 1, seed: int | None = None, **keywords: Any) -> VecEnv:
    """As Stable-Baselines3's own function, but all the environments are stepped in one call."""
    envs = gymnasium.make_vec(
        env_id, n_envs, "vector_entry_point", autoreset_mode=AutoresetMode.SAME_STEP, **keywords
    )
    if not isinstance(envs, SceneVectorEnv):
        raise ValueError(f"{env_id} is not one of this package's environments")
    vector = VecMonitor(SceneVecEnv(envs))
    vector.seed(seed)
    return vector
