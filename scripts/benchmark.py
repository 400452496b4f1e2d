"""Prints the headless tables of docs/performance.md. Run it through scripts/python.sh, on an idle machine."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import gymnasium as gym
import numpy as np
import pykoop
from command import KOOPMAN, koopman, print_table
from scipy.cluster.hierarchy import linkage
from threadpoolctl import threadpool_limits

ENVS = 4096
SEEDS = range(10)


def seconds(work: Callable[[], object], repeats: int) -> float:
    def once() -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return median(once() for _ in range(repeats))


def vector_step_ns(envs: Any) -> float:
    """The actions are drawn beforehand, which ours are not."""
    actions = iter(np.random.default_rng(0).integers(2, size=(501, ENVS), dtype=np.int32))
    envs.reset()
    return seconds(lambda: envs.step(next(actions)), 501) * 1e9 / ENVS


def envpool_ns() -> float:
    try:
        import envpool
    except ImportError:
        return float("nan")
    return vector_step_ns(envpool.make("CartPole-v1", env_type="gymnasium", num_envs=ENVS, num_threads=1))


def pykoop_seconds(pairs: Path) -> float:
    """The faster of its two regressors, on variables scaled as ours are."""
    data = np.delete(np.genfromtxt(pairs, delimiter=",", skip_header=1), 1, axis=1)
    data[:, 1:] /= 2 * np.abs(data[:, 1:]).max(axis=0)

    def fit(regressor: Any) -> None:
        lifting = [("monomials", pykoop.PolynomialLiftingFn(order=10))]
        pykoop.KoopmanPipeline(lifting_functions=lifting, regressor=regressor).fit(data, episode_feature=True)

    with pykoop.config_context(skip_validation=True):
        return min(
            seconds(partial(fit, regressor), 3) for regressor in (pykoop.Edmd(alpha=1e-2), pykoop.EdmdMeta())
        )


def numpy_step_ns(size: int, dtype: type[np.floating[Any]]) -> float:
    """On one thread, in whichever memory order is faster."""
    random = np.random.default_rng(0)
    vector, out = random.random(size).astype(dtype), np.empty(size, dtype)
    matrices = [
        arrange(random.random((size, size)).astype(dtype)) for arrange in (np.array, np.asfortranarray)
    ]
    with threadpool_limits(1):
        return 1e9 * min(seconds(partial(np.dot, matrix, vector, out=out), 1001) for matrix in matrices)


def bench_with_memory(envs: int) -> tuple[Any, float]:
    """Through a small process of its own, since a child's peak memory starts from its parent's."""
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:]);"
        " print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", measure, KOOPMAN, "bench", "--json", "--envs", str(envs)]
    results, _, kibibytes = (
        subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip().rpartition("\n")
    )
    return json.loads(results), int(kibibytes) / 1024


def duration(nanoseconds: float) -> str:
    units = [(1e9, "s"), (1e6, "ms"), (1e3, "µs"), (1, "ns")]
    scale, unit = next((pair for pair in units if nanoseconds >= pair[0]), units[-1])
    return f"{nanoseconds / scale:.3g} {unit}"


def main(folder: Path) -> None:
    command = ["cargo", "bench", "--quiet", "--bench", "peers", "--", str(folder)]
    ours = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    pykoop_time = pykoop_seconds(folder / "pairs.csv")
    columns = np.fromfile(folder / "matrix.f64").reshape(1001, 1001)
    rows = np.ascontiguousarray(columns.T)
    scipy_time = seconds(lambda: (linkage(rows, "single"), linkage(columns, "single")), 5)
    carts = koopman("bench", "--envs", ENVS)
    gymnasium_ns = vector_step_ns(gym.make_vec("CartPole-v1", ENVS, vectorization_mode="vector_entry_point"))
    pool_ns = envpool_ns()
    ropes = koopman("bench", "scenes/rope.ron", "--envs", 1024)
    training = {
        backend: 1e9
        * sum(
            koopman("train", "--backend", backend, "--seed", seed, "--out", folder / "policy.ron")["seconds"]
            for seed in SEEDS
        )
        / len(SEEDS)
        for backend in ("physics", "surrogate")
    }
    lifted = {
        model["name"]: model["step_ns"]
        for model in koopman("paper", "--out", folder / "paper")["protocols"]["paper"]
    }

    comparisons = [
        ("Whole tick", carts["surrogate_ns"], "Gymnasium's vector CartPole", gymnasium_ns),
        ("Whole tick", carts["surrogate_ns"], "EnvPool", pool_ns),
        ("Whole tick", carts["surrogate_ns"], "the equations in plain Rust", ours["analytic_ns"]),
        ("Whole tick, 1,024 ropes", ropes["surrogate_ns"], "Rapier's tick", ropes["physics_ns"]),
        ("Training to the target", training["surrogate"], "the same on Rapier", training["physics"]),
        ("Full K, degree 10, 10,000 pairs", 1e9 * ours["fit_seconds"], "pykoop", 1e9 * pykoop_time),
        (
            "Clustering rows and columns, 1,001²",
            1e9 * ours["clustering_seconds"],
            "SciPy `linkage`",
            1e9 * scipy_time,
        ),
    ]
    for name, size in (("full", 1001), ("clustered 0.4x0.4", 400)):
        for dtype in (np.float64, np.float32):
            comparisons.append(
                (
                    f"One lifted step, {size:,}²",
                    lifted[name],
                    f"NumPy, {dtype.__name__}",
                    numpy_step_ns(size, dtype),
                )
            )
    print(f"{carts['simd']}, {os.cpu_count()} cores\n")
    print_table(
        ["Work", "Ours", "Beside", "Theirs", "Ratio"],
        (
            [work, duration(own), peer, duration(theirs), f"{theirs / own:.3g}×"]
            for work, own, peer, theirs in comparisons
        ),
    )

    keys = ("physics_ns", "surrogate_ns", "surrogate_synced_ns", "kernel_ns")
    sizes = ((envs, *bench_with_memory(envs)) for envs in (1, 64, ENVS, 100_000, 1_000_000))
    print_table(
        ["Cart-poles", "Rapier", "Surrogate", "Writing transforms", "Kernel", "Peak memory"],
        (
            [f"{envs:,}", *(duration(times[key]) for key in keys), f"{memory:.0f} MiB"]
            for envs, times, memory in sizes
        ),
    )
    print_table(
        ["Pairs", "Time of a full fit, degree 10", "Memory beyond the data"],
        (
            [
                pairs,
                duration(1e9 * ours[f"{prefix}fit_seconds"]),
                f"{ours[f'{prefix}fit_bytes'] / 2**20:.1f} MiB",
            ]
            for pairs, prefix in (("10,000", ""), ("100,000", "tenfold_"))
        ),
    )
    payback = []
    for name, times in (("cart_pole", carts), ("rope", ropes)):
        cost = 1e9 * koopman("run", f"scenes/{name}.ron", "--out", folder / name)["learning_seconds"]
        payback.append(
            [
                f"`{name}.ron`",
                duration(cost),
                f"{round(cost / (times['physics_ns'] - times['surrogate_ns']), -4):,.0f}",
            ]
        )
    print_table(["Scene", "Recording, fitting and pruning", "Entity steps that pay it back"], payback)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
