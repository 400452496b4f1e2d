"""Steps many environments on one core, beside Gymnasium's own vectors, and EnvPool's if it is installed."""

import importlib.util
import os
import statistics
import time
from typing import Any

import bevy_koopman  # noqa: F401
import gymnasium
import numpy as np
from numpy.typing import NDArray

ROUNDS = 9
# Long enough for a rival's turn to be timed well, and to take in our resets.
TURN_SECONDS = 0.1


def seconds_a_step(envs: Any, actions: NDArray[Any]) -> float:
    start, steps = time.perf_counter(), 0
    while time.perf_counter() < start + TURN_SECONDS:
        envs.step(actions[steps % len(actions)])
        steps += 1
    return (time.perf_counter() - start) / steps


def race(name: str, count: int) -> None:
    ours = gymnasium.make_vec(f"bevy_koopman/{name}", count)
    rivals = {"the surrogate": ours, "Gymnasium": gymnasium.make_vec(name, count)}
    if importlib.util.find_spec("envpool"):
        import envpool

        rivals["EnvPool"] = envpool.make_gymnasium(name, num_envs=count, num_threads=1)
    ours.action_space.seed(0)
    actions = np.stack([ours.action_space.sample() for _ in range(200)])
    seconds: dict[str, list[float]] = {rival: [] for rival in rivals}
    for envs in rivals.values():
        envs.reset()
    # In turns, so that a busy machine slows all alike.
    for _ in range(ROUNDS):
        for rival, envs in rivals.items():
            seconds[rival].append(seconds_a_step(envs, actions))
    own, *others = (statistics.median(times) for times in seconds.values())
    ratios = (
        f"{other / own:.1f} times as fast as {rival}"
        for rival, other in zip(list(rivals)[1:], others, strict=True)
    )
    print(f"{name}: {1e6 * own:.0f} µs a step, {', '.join(ratios)}", flush=True)


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for task in ("CartPole-v1", "Pendulum-v1", "Acrobot-v1"):
        race(task, 4096)
    if importlib.util.find_spec("mujoco"):
        for task in ("Hopper-v5", "Walker2d-v5", "HalfCheetah-v5"):
            race(task, 256)
