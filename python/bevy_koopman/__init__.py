"""Gymnasium environments on a learned surrogate of Rapier's physics. Importing this registers them."""

import gymnasium

from ._environments import CartPoleEnv, CartPoleVectorEnv
from ._model import Model

__all__ = ["CartPoleEnv", "CartPoleVectorEnv", "Model"]

gymnasium.register(
    "bevy_koopman/CartPole-v1",
    entry_point="bevy_koopman:CartPoleEnv",
    vector_entry_point="bevy_koopman:CartPoleVectorEnv",
    max_episode_steps=500,
    reward_threshold=475.0,
)
gymnasium.register(
    "bevy_koopman/CartPoleSwingUp-v0",
    entry_point="bevy_koopman:CartPoleEnv",
    vector_entry_point="bevy_koopman:CartPoleVectorEnv",
    max_episode_steps=500,
    kwargs={"swing_up": True},
)
