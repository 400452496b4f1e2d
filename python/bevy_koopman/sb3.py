"""The vector environments as Stable-Baselines3's `VecEnv`. Only this module needs that package."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor

from ._environments import SceneVectorEnv
from ._episodes import Flags, Floats, Info, Parameters

__all__ = ["SceneVecEnv", "make_vec_env"]


class _Member:
    """One environment of a vector, as `get_attr`, `set_attr` and `env_method` see it."""

    def __init__(self, envs: SceneVectorEnv, index: int) -> None:
        self._envs, self._index = envs, index
        self.observation_space = envs.single_observation_space
        self.action_space = envs.single_action_space

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._envs, name)

    @property
    def state(self) -> NDArray[np.float64] | None:
        states = self._envs._episodes.states()
        return None if states is None else states[self._index]

    @state.setter
    def state(self, state: ArrayLike) -> None:
        self._envs._episodes.set_states(self._index, state)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        mask = np.arange(self._envs.num_envs) == self._index
        seeds = None if seed is None else [seed] * len(mask)
        return self._envs.reset(seed=seeds, options={**(options or {}), "reset_mask": mask})[0][
            self._index
        ], {}

    def render(self) -> NDArray[np.uint8] | None:
        return self._envs.picture(self._index) if self._envs.render_mode else None

    def get_parameters(self) -> dict[str, float]:
        return self._envs._episodes.parameters_of(self._index)

    def set_parameters(self, parameters: Parameters) -> None:
        self._envs._episodes.set_parameters([self._index], parameters)


class SceneVecEnv(VecEnv):  # type: ignore[misc, unused-ignore]
    """A vector of this package's, which answers for each environment as Stable-Baselines3's own do."""

    def __init__(self, envs: SceneVectorEnv) -> None:
        if envs.autoreset_mode is not AutoresetMode.SAME_STEP:
            raise ValueError("Stable-Baselines3 needs a vector with autoreset_mode=AutoresetMode.SAME_STEP")
        self.envs = envs
        self._members = [_Member(envs, index) for index in range(envs.num_envs)]
        self._actions: NDArray[Any] = np.empty(0)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = dict(envs.metadata)

    def reset(self) -> Floats:
        seeds = self._seeds if any(seed is not None for seed in self._seeds) else None
        observations, _ = self.envs.reset(seed=seeds, options=self._options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Floats, Floats, Flags, list[Info]]:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        ended = terminated | truncated
        infos: list[Info] = [{"untrusted": untrusted} for untrusted in info["untrusted"].tolist()]
        for key in {"hint", "is_success"} & info.keys():
            for own, value in zip(infos, info[key].tolist(), strict=True):
                own[key] = value
        for environment in np.flatnonzero(ended):
            infos[environment]["terminal_observation"] = info["final_obs"][environment]
            infos[environment]["TimeLimit.truncated"] = not terminated[environment]
        return observations, rewards, ended, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[NDArray[np.uint8] | None]:
        return self.envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self._members[index], attr_name) for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for index in self._get_indices(indices):
            setattr(self._members[index], attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any
    ) -> list[Any]:
        return [method(*method_args, **method_kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class _WithHints(VecEnvWrapper):  # type: ignore[misc, unused-ignore]
    """Adds the hints to the rewards. The monitor inside it counts returns without them."""

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        return observations, rewards + np.array([info["hint"] for info in infos], np.float32), ended, infos


def make_vec_env(
    env_id: str, n_envs: int = 1, seed: int | None = None, *, add_hint: bool = True, **keywords: Any
) -> VecEnv:
    """As Stable-Baselines3's own function, but all the environments are stepped in one call.

    Unless `add_hint` is false, the learner gets the scene's `hint` with each reward. Returns leave it out.
    """
    envs = gymnasium.make_vec(
        env_id, n_envs, "vector_entry_point", autoreset_mode=AutoresetMode.SAME_STEP, **keywords
    )
    if not isinstance(envs, SceneVectorEnv):
        raise ValueError(f"{env_id} is not one of this package's environments")
    vector = VecMonitor(SceneVecEnv(envs))
    vector.seed(seed)
    return _WithHints(vector) if add_hint and envs._episodes.batch.hints() is not None else vector
