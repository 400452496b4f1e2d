"""Gymnasium environments on a fast surrogate of Rapier's physics. Importing this registers them."""

from typing import Any

import gymnasium

from . import _native, _pickling
from ._environments import SceneEnv, SceneVectorEnv
from ._model import Model
from ._policy import Policy

__all__ = ["Model", "Policy", "SceneEnv", "SceneVectorEnv"]

_TASKS = {
    "CartPole-v1": "cart_pole",
    "CartPoleSwingUp-v0": "swing_up",
    "Pendulum-v1": "pendulum",
    "Acrobot-v1": "acrobot",
    "Reacher-v0": "reacher",
    "DoubleCartPole-v0": "double_cart_pole",
    "Crane-v0": "crane",
    "Swimmer-v0": "swimmer",
    "Drone-v0": "drone",
    "Hopper-v5": "hopper",
    "Walker2d-v5": "walker",
    "HalfCheetah-v5": "cheetah",
    "Lander-v0": "lander",
    "Car-v0": "car",
    "RoughWalker-v0": "rough_walker",
    "Pusher-v0": "pusher",
}
# Where Gymnasium's own of that name says or does more than our scene.
_THRESHOLDS = {"CartPole-v1": 475.0}
_STATE_IN_COLUMNS = {"CartPole-v1"}


def _register() -> None:
    def register(name: str, **specification: Any) -> None:
        gymnasium.register(
            f"bevy_koopman/{name}",
            entry_point="bevy_koopman:SceneEnv",
            vector_entry_point="bevy_koopman:SceneVectorEnv",
            **specification,
        )

    register("Scene-v0")
    for name, task in _TASKS.items():
        scene = _native.Scene.built_in(task)
        register(
            name,
            max_episode_steps=scene.time_limit,
            reward_threshold=_THRESHOLDS.get(name, scene.pass_mark),
            kwargs={"task": task, "is_timed_outside": True, "state_in_columns": name in _STATE_IN_COLUMNS},
        )


_pickling.register()
_register()
