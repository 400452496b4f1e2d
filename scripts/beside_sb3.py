"""Times `koopman train` and Stable-Baselines3 to a policy that passes in Gymnasium's own environments.

Run it through scripts/python.sh. Stable-Baselines3 has the settings that RL Baselines3 Zoo publishes, and is
stopped at the first check that passes. Its clock stands still during imports and checks, and ours covers the
whole command.
"""

import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import bevy_koopman
import gymnasium
import numpy as np
import torch
from bevy_koopman import sb3
from command import koopman, print_table
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

MARKS = {"Pendulum-v1": -200.0, "Acrobot-v1": -100.0}
EPISODES = 100
MOST_STEPS = 400_000
# As long as the Zoo trains its PPO on the pendulum.
TRANSFER_STEPS = 100_000


def score(name: str, act: Callable[[Any], Any]) -> float:
    envs = gymnasium.make_vec(name, EPISODES)
    observations, _ = envs.reset(seed=10_000)
    returns, playing = np.zeros(EPISODES), np.ones(EPISODES, bool)
    while playing.any():
        observations, rewards, terminated, truncated, _ = envs.step(act(observations))
        returns += rewards * playing
        playing &= ~(terminated | truncated)
    return float(returns.mean())


def pendulum_ppo(envs: Any, seed: int) -> tuple[Any, int]:
    settings = {"n_steps": 1024, "gae_lambda": 0.95, "gamma": 0.9, "n_epochs": 10, "learning_rate": 1e-3}
    return PPO("MlpPolicy", envs, use_sde=True, sde_sample_freq=4, seed=seed, device="cpu", **settings), 4096


def agent_for(name: str, learner: str, seed: int) -> tuple[Any, int]:
    """Also gives the steps between checks."""
    if learner == "SAC":
        return SAC("MlpPolicy", name, learning_rate=1e-3, seed=seed, device="cpu"), 400
    if name == "Pendulum-v1":
        return pendulum_ppo(make_vec_env(name, 4, seed), seed)
    envs = VecNormalize(make_vec_env(name, 16, seed))
    return PPO("MlpPolicy", envs, n_steps=256, gae_lambda=0.94, n_epochs=4, seed=seed, device="cpu"), 4096


def score_of_agent(name: str, agent: Any) -> float:
    normaliser = agent.get_vec_normalize_env()
    normalised = normaliser.normalize_obs if normaliser else np.asarray
    return score(name, lambda observations: agent.predict(normalised(observations), deterministic=True)[0])


def their_seconds(name: str, learner: str, seed: int) -> float:
    agent, leg = agent_for(name, learner, seed)
    seconds = 0.0
    while agent.num_timesteps < MOST_STEPS:
        started = time.perf_counter()
        agent.learn(leg, reset_num_timesteps=False)
        seconds += time.perf_counter() - started
        if score_of_agent(name, agent) >= MARKS[name]:
            return seconds
    return float("inf")


def our_run(name: str, seed: int) -> tuple[float, float]:
    """The seconds, and the return in Gymnasium."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "policy.ron"
        started = time.perf_counter()
        koopman("train", name.removesuffix("-v1").lower(), "--seed", seed, "--out", out)
        return time.perf_counter() - started, score(name, bevy_koopman.Policy.load(out).act)


def row(name: str, learner: str, seeds: range) -> list[str]:
    seconds, returns = zip(*(our_run(name, seed) for seed in seeds), strict=True)
    ours = statistics.median(seconds)
    theirs = statistics.median(their_seconds(name, learner, seed) for seed in seeds)
    return [name, f"{ours:.2f}", f"{min(returns):.0f}", learner, f"{theirs:.1f}", f"{theirs / ours:.0f}×"]


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 3)
    rivals = [("Pendulum-v1", "PPO"), ("Pendulum-v1", "SAC"), ("Acrobot-v1", "PPO")]
    header = ["Task", "Ours, s", "Our lowest return", "Stable-Baselines3", "Theirs, s", "Sooner"]
    print_table(header, (row(name, learner, seeds) for name, learner in rivals))
    agent, _ = pendulum_ppo(sb3.make_vec_env("bevy_koopman/Pendulum-v1", 4, seed=0), 0)
    transferred = score_of_agent("Pendulum-v1", agent.learn(TRANSFER_STEPS))
    print(f"Their PPO, trained on our pendulum alone, scores {transferred:.0f} in Gymnasium's")


if __name__ == "__main__":
    main()
