"""Gymnasium environments on a learned surrogate of Rapier's physics. Importing this registers them."""

from typing import Any

import gymnasium

from . import _native, _pickling
from ._environments import CartPoleEnv, CartPoleVectorEnv, SceneEnv, SceneVectorEnv
from ._model import Model
from ._policy import Policy

__all__ = ["CartPoleEnv", "CartPoleVectorEnv", "Model", "Policy", "SceneEnv", "SceneVectorEnv"]

_TASKS = {
    "Pendulum-v1": "pendulum",
    "Acrobot-v1": "acrobot",
    "Reacher-v0": "reacher",
    "DoubleCartPole-v0": "double_cart_pole",
    "Crane-v0": "crane",
    "Swimmer-v0": "swimmer",
    "Drone-v0": "drone",
}


def _register() -> None:
    def register(name: str, kind: str, **specification: Any) -> None:
        gymnasium.register(
            f"bevy_koopman/{name}",
            entry_point=f"bevy_koopman:{kind}Env",
            vector_entry_point=f"bevy_koopman:{kind}VectorEnv",
            **specification,
        )

    register("CartPole-v1", "CartPole", max_episode_steps=500, reward_threshold=475.0)
    register("CartPoleSwingUp-v0", "CartPole", max_episode_steps=500, kwargs={"swing_up": True})
    register("Scene-v0", "Scene")
    for name, task in _TASKS.items():
        scene = _native.Scene.built_in(task)
        register(
            name,
            "Scene",
            max_episode_steps=scene.time_limit,
            reward_threshold=scene.pass_mark,
            kwargs={"task": task, "is_timed_outside": True},
        )


_pickling.register()
_register()
