"""Times `koopman train` and Stable-Baselines3 to a policy that passes in Gymnasium's own environments.

Run it through scripts/python.sh. Stable-Baselines3 has the settings that RL Baselines3 Zoo publishes, and is
stopped at the first check that passes. Its clock stands still during imports and checks, and ours covers the
whole command.
"""

import argparse
import os
import statistics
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

# Our scene, the mark, and the episodes of a check.
TASKS = {
    "Pendulum-v1": ("pendulum", -200.0, 100),
    "Acrobot-v1": ("acrobot", -100.0, 100),
    "Hopper-v5": ("hopper", 2500.0, 10),
    "Walker2d-v5": ("walker", 2500.0, 10),
    "HalfCheetah-v5": ("cheetah", 4800.0, 10),
}
WALKER_FIELDS = "batch_size n_epochs gamma gae_lambda learning_rate clip_range ent_coef vf_coef max_grad_norm"
WALKERS = {
    "Hopper-v5": (32, 5, 0.999, 0.99, 9.80828e-05, 0.2, 0.00229519, 0.835671, 0.7),
    "Walker2d-v5": (32, 20, 0.99, 0.95, 5.05041e-05, 0.1, 0.000585045, 0.871923, 1.0),
    "HalfCheetah-v5": (64, 20, 0.98, 0.92, 2.0633e-05, 0.1, 0.000401762, 0.58096, 0.8),
}
# As long as the Zoo trains its PPO on the pendulum.
TRANSFER_STEPS = 100_000


def score(name: str, act: Callable[[Any], Any]) -> float:
    episodes = TASKS[name][2]
    envs = gymnasium.make_vec(name, episodes)
    observations, _ = envs.reset(seed=10_000)
    returns, playing = np.zeros(episodes), np.ones(episodes, bool)
    while playing.any():
        observations, rewards, terminated, truncated, _ = envs.step(act(observations))
        returns += rewards * playing
        playing &= ~(terminated | truncated)
    return float(returns.mean())


def pendulum_ppo(envs: Any, seed: int) -> tuple[Any, int]:
    settings = {"n_steps": 1024, "gae_lambda": 0.95, "gamma": 0.9, "n_epochs": 10, "learning_rate": 1e-3}
    return PPO("MlpPolicy", envs, use_sde=True, sde_sample_freq=4, seed=seed, device="cpu", **settings), 4096


def walker_ppo(name: str, seed: int) -> tuple[Any, int]:
    settings = dict(zip(WALKER_FIELDS.split(), WALKERS[name], strict=True))
    wide = {"log_std_init": -2, "ortho_init": False, "activation_fn": torch.nn.ReLU, "net_arch": [256, 256]}
    envs = VecNormalize(make_vec_env(name, 1, seed), gamma=settings["gamma"])
    network = None if name == "Walker2d-v5" else wide
    return PPO(
        "MlpPolicy", envs, n_steps=512, policy_kwargs=network, seed=seed, device="cpu", **settings
    ), 16_384


def agent_for(name: str, learner: str, seed: int) -> tuple[Any, int]:
    """Also gives the steps between checks."""
    if learner == "SAC":
        return SAC("MlpPolicy", name, learning_rate=1e-3, seed=seed, device="cpu"), 400
    if name in WALKERS:
        return walker_ppo(name, seed)
    if name == "Pendulum-v1":
        return pendulum_ppo(make_vec_env(name, 4, seed), seed)
    envs = VecNormalize(make_vec_env(name, 16, seed))
    return PPO("MlpPolicy", envs, n_steps=256, gae_lambda=0.94, n_epochs=4, seed=seed, device="cpu"), 4096


def score_of_agent(name: str, agent: Any) -> float:
    normaliser = agent.get_vec_normalize_env()
    normalised = normaliser.normalize_obs if normaliser else np.asarray
    return score(name, lambda observations: agent.predict(normalised(observations), deterministic=True)[0])


def their_seconds(name: str, learner: str, seed: int, patience: float) -> float:
    """It is stopped after `patience` seconds, which then stand for its time."""
    agent, leg = agent_for(name, learner, seed)
    seconds = 0.0
    while seconds < patience:
        started = time.perf_counter()
        agent.learn(leg, reset_num_timesteps=False)
        seconds += time.perf_counter() - started
        earned = score_of_agent(name, agent)
        print(f"{name}: {earned:.0f} after {agent.num_timesteps} steps and {seconds:.0f} s", flush=True)
        if earned >= TASKS[name][1]:
            break
    return seconds


def our_run(name: str, seed: int) -> tuple[float, float]:
    """The seconds, and the return in Gymnasium."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "policy.ron"
        started = time.perf_counter()
        koopman("train", TASKS[name][0], "--seed", seed, "--out", out)
        return time.perf_counter() - started, score(name, bevy_koopman.Policy.load(out).act)


def row(name: str, learner: str, seeds: int, their_seeds: int, patience: float) -> list[str]:
    seconds, returns = zip(*(our_run(name, seed) for seed in range(seeds)), strict=True)
    ours = statistics.median(seconds)
    theirs = statistics.median(their_seconds(name, learner, seed, patience) for seed in range(their_seeds))
    over = "over " if theirs >= patience else ""
    earned = ", ".join(f"{own:.0f}" for own in sorted(returns))
    return [name, f"{ours:.2f}", earned, learner, f"{over}{theirs:.0f}", f"{over}{theirs / ours:.0f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--their-seeds", type=int, default=1)
    parser.add_argument(
        "--patience", type=float, default=3600, help="the seconds after which theirs is stopped"
    )
    given = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    rivals = [(name, "PPO") for name in given.tasks] + [("Pendulum-v1", "SAC")] * (
        "Pendulum-v1" in given.tasks
    )
    header = ["Task", "Ours, s", "Our returns", "Stable-Baselines3", "Theirs, s", "Sooner"]
    print_table(header, (row(*rival, given.seeds, given.their_seeds, given.patience) for rival in rivals))
    if "Pendulum-v1" in given.tasks:
        agent, _ = pendulum_ppo(sb3.make_vec_env("bevy_koopman/Pendulum-v1", 4, seed=0), 0)
        transferred = score_of_agent("Pendulum-v1", agent.learn(TRANSFER_STEPS))
        print(f"Their PPO, trained on our pendulum alone, scores {transferred:.0f} in Gymnasium's")


if __name__ == "__main__":
    main()
