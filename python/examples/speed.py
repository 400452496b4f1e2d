"""Steps 4,096 cart-poles from Python, beside Gymnasium's own vector CartPole."""

import statistics
import time

import bevy_koopman  # noqa: F401
import gymnasium
import numpy as np

COUNT, ROUNDS, STEPS = 4096, 15, 200


def main() -> None:
    rivals = {
        "Gymnasium's vector CartPole": gymnasium.make_vec("CartPole-v1", COUNT, "vector_entry_point"),
        "the surrogate": gymnasium.make_vec("bevy_koopman/CartPole-v1", COUNT),
    }
    actions = np.random.default_rng(0).integers(2, size=(STEPS, COUNT))
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    for envs in rivals.values():
        envs.reset(seed=0)
    # In turns, so that a busy machine slows both alike.
    for _ in range(ROUNDS):
        for name, envs in rivals.items():
            start = time.perf_counter()
            for row in actions:
                envs.step(row)
            seconds[name].append((time.perf_counter() - start) / STEPS)
    medians = [statistics.median(times) for times in seconds.values()]
    for name, median in zip(rivals, medians, strict=True):
        print(f"{name}: {1e6 * median:.0f} µs a step, {medians[0] / median:.1f} times as fast")


if __name__ == "__main__":
    main()
