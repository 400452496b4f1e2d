"""Checks `koopman` against Gymnasium's own environments. Run it through scripts/python.sh."""

import csv
import json
import re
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


def network_actor(policy: Path) -> Callable[[np.ndarray], np.ndarray]:
    """Plays a policy of one continuous actuator, by the description of its file in docs/formats.md."""
    text = policy.read_text()

    def lists(field: str, part: str) -> list[np.ndarray]:
        return [np.array(json.loads(found)) for found in re.findall(rf"{field}: (\[.*?\])", part)]

    actor = text[text.index("actor:") : text.index("log_noise:")]
    layers = list(zip(lists("weights", actor), lists("biases", actor), strict=True))
    spreads = np.array(re.findall(r"mean: (\S+), variance: (\S+)\)", text[: text.index("actor:")]), float)
    clip = float(re.findall(r"clip: ([\d.]+)", text)[0])
    low, high = koopman("inspect", policy)["actuators"][0]["range"]

    def act(seen: np.ndarray) -> np.ndarray:
        values = np.clip((seen - spreads[:, 0]) / np.sqrt(spreads[:, 1] + 1e-8), -clip, clip)
        for index, (weights, biases) in enumerate(layers):
            values = (np.tanh(values) if index else values) @ weights.reshape(-1, len(biases)) + biases
        return np.clip(low + (values + 1) / 2 * (high - low), low, high)

    return act


def gymnasium_return(name: str, act: Callable[[np.ndarray], Any]) -> float:
    env, total = gym.make(name), 0.0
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
        in_gymnasium.append(gymnasium_return("CartPole-v1", greedy_actor(policy)))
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


MOUNTAIN_CAR = """(
    version: 3,
    fitted: (model: "car.model.ron", actuators: [(name: "force", range: (-1, 1))]),
    task: (
        start: {"position": (-0.6, -0.4), "velocity": 0},
        reward: "100 * ended - 0.1 * force^2",
        hint: "1000 * (abs(next(velocity)) - abs(velocity))",
        end: "position >= 0.45",
        time_limit: 999,
    ),
)"""


def mountain_car(folder: Path) -> bool:
    """From a log of random steps to a policy, with no other look at the environment."""
    name, scene, policy = "MountainCarContinuous-v0", folder / "car.ron", folder / "car.policy.ron"
    columns = ["position", "velocity", "force"]
    log = record(folder / "car.csv", name, columns, range(100), lambda env, _: env.action_space.sample())
    koopman(
        "fit", log, "--state", "position,velocity", "--control", "force", "--out", folder / "car.model.ron"
    )
    scene.write_text(MOUNTAIN_CAR)
    returns = []
    for seed in SEEDS:
        koopman("train", scene, "--seed", seed, "--out", policy)
        returns.append(gymnasium_return(name, network_actor(policy)))
    figures = f"mean returns from {min(returns):.1f} to {max(returns):.1f} over {len(SEEDS)} seeds"
    return check(f"{name}, from a log", min(returns) >= 90, figures)


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        results = [
            policies(folder, "physics"),
            policies(folder, "surrogate"),
            cart_pole_fit(folder),
            beats_linear(folder, "Pendulum-v1", "theta,omega", "theta", "--control", 20),
            beats_linear(folder, "Acrobot-v1", "a1,a2,w1,w2", "a1,a2", "--action", 20),
            mountain_car(folder),
        ]
    print(f"{sum(results)} passed, {len(results) - sum(results)} failed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
