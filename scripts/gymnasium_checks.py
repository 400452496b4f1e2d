"""Checks `koopman` against Gymnasium's own environments. Run it through scripts/python.sh."""

import csv
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from command import koopman

SEEDS = range(10)
PAPER_ORDER = [0, 2, 1, 3]  # Gymnasium's state is x, x_dot, theta, theta_dot


def check(name: str, passed: bool, figures: str) -> bool:
    print(f"{'ok  ' if passed else 'MISS'} {name}: {figures}", flush=True)
    return passed


def greedy_actor(policy: Path) -> Callable[[np.ndarray], int]:
    table = koopman("inspect", policy)
    greedy = np.reshape(table["greedy"], [len(edges) + 1 for edges in table["edges"]])
    return lambda seen: int(greedy[tuple(map(np.digitize, seen[PAPER_ORDER], table["edges"]))])


def gymnasium_return(policy: Path) -> float:
    act, env, total = greedy_actor(policy), gym.make("CartPole-v1"), 0.0
    for episode in range(100):
        seen, done = env.reset(seed=episode)[0], False
        while not done:
            seen, reward, terminated, truncated, _ = env.step(act(seen))
            total, done = total + float(reward), terminated or truncated
    return total / 100


def record(
    path: Path, name: str, columns: Sequence[str], episodes: range, act: Callable[[gym.Env, np.ndarray], Any]
) -> Path:
    """Writes the environment's own state, and then the input applied from it."""
    env = gym.make(name)
    with path.open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["episode", *columns])
        for episode in episodes:
            env.action_space.seed(episode)
            seen, done = env.reset(seed=episode)[0], False
            while not done:
                action = act(env, seen)
                rows.writerow([episode, *env.get_wrapper_attr("state"), np.ravel(action)[0]])
                seen, _, terminated, truncated, _ = env.step(action)
                done = terminated or truncated
            rows.writerow([episode, *env.get_wrapper_attr("state"), ""])
    return path


def policies(folder: Path, backend: str) -> bool:
    on_rapier, in_gymnasium = [], []
    for seed in SEEDS:
        policy = folder / f"{backend}{seed}.ron"
        koopman("train", "--backend", backend, "--seed", seed, "--out", policy)
        on_rapier.append(koopman("evaluate", "--policy", policy, "--seed", 1000 + seed)["mean_return"])
        in_gymnasium.append(gymnasium_return(policy))
    figures = f"lowest of {len(SEEDS)} mean returns: {min(on_rapier):.1f} on Rapier, "
    figures += f"{min(in_gymnasium):.1f} in Gymnasium"
    return check(f"trained on {backend}", min(on_rapier + in_gymnasium) >= 475, figures)


def cart_pole_fit(folder: Path) -> bool:
    greedy, random = greedy_actor(folder / "physics0.ron"), np.random.default_rng(0)

    def act(env: gym.Env, seen: np.ndarray) -> int:
        return int(env.action_space.sample()) if random.random() < 0.3 else greedy(seen)

    columns = ["x", "x_dot", "theta", "theta_dot", "action"]
    train = record(folder / "cart_train.csv", "CartPole-v1", columns, range(100), act)
    test = record(folder / "cart_test.csv", "CartPole-v1", columns, range(100, 150), act)
    model, predicted = folder / "cart.ron", folder / "cart_predicted.csv"
    koopman(
        "fit",
        train,
        "--state",
        "x,theta,x_dot,theta_dot",
        "--action",
        "action",
        "--degree",
        3,
        "--out",
        model,
    )
    koopman("predict", model, test, "--horizon", 20, "--out", predicted)
    truth, guess = (np.genfromtxt(path, delimiter=",", names=True) for path in (test, predicted))
    step = np.arange(len(truth)) - np.searchsorted(truth["episode"], truth["episode"])
    errors = (guess["theta"] - truth["theta"])[(step > 0) & (step % 20 == 0)]
    rmse = float(np.sqrt(np.mean(errors**2)))
    return check("CartPole-v1, degree 3", rmse <= 1e-3, f"theta RMSE 20 steps ahead {rmse:.1e} rad")


def beats_linear(folder: Path, name: str, state: str, angles: str, input_flag: str, horizon: int) -> bool:
    columns = [*state.split(","), "input"]
    train, test = (
        record(
            folder / f"{name}_{episodes.start}.csv",
            name,
            columns,
            episodes,
            lambda env, _: env.action_space.sample(),
        )
        for episodes in (range(60), range(60, 80))
    )
    errors = []
    for extra in ([], ["--degree", 1]):
        model = folder / f"{name}.ron"
        koopman(
            "fit", train, "--state", state, "--angle", angles, input_flag, "input", *extra, "--out", model
        )
        errors.append(
            [error or np.inf for error in koopman("predict", model, test, "--horizon", horizon)["rmse"]]
        )
    figures = ", ".join(
        f"{column} {ours:.1e} (linear {linear:.1e})"
        for column, ours, linear in zip(state.split(","), *errors, strict=True)
    )
    return check(f"{name}, {horizon} steps", all(np.less(errors[0], errors[1])), figures)


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        results = [
            policies(folder, "physics"),
            policies(folder, "surrogate"),
            cart_pole_fit(folder),
            beats_linear(folder, "Pendulum-v1", "theta,omega", "theta", "--control", 20),
            beats_linear(folder, "Acrobot-v1", "a1,a2,w1,w2", "a1,a2", "--action", 20),
        ]
    print(f"{sum(results)} passed, {len(results) - sum(results)} failed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
