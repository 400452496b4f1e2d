"""Trains Stable-Baselines3's PPO on the surrogate alone, and scores it in Gymnasium's own CartPole-v1.

The settings are those that RL Baselines3 Zoo publishes for CartPole-v1.
"""

import sys

import bevy_koopman  # noqa: F401
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

SOLVED = 475


def train(seed: int) -> PPO:
    agent = PPO(
        "MlpPolicy",
        make_vec_env("bevy_koopman/CartPole-v1", n_envs=8, seed=seed),
        n_steps=32,
        batch_size=256,
        gae_lambda=0.8,
        gamma=0.98,
        n_epochs=20,
        learning_rate=lambda left: 1e-3 * left,
        clip_range=lambda left: 0.2 * left,
        seed=seed,
        device="cpu",
    )
    return agent.learn(100_000)


def main() -> int:
    torch.set_num_threads(1)
    scores = []
    for seed in range(3):
        score, _ = evaluate_policy(train(seed), make_vec_env("CartPole-v1", n_envs=20, seed=1000 + seed), 100)
        print(f"seed {seed}: a mean return of {score} over 100 episodes", flush=True)
        scores.append(score)
    return 0 if all(isinstance(score, float) and score >= SOLVED for score in scores) else 1


if __name__ == "__main__":
    sys.exit(main())
