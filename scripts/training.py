"""Times each task to its pass mark, on its surrogate and on Rapier. Run it through scripts/python.sh."""

import os
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from command import koopman, print_table

SEEDS = range(10)
# The JSON key that is judged, and its mark.
MARKS = {
    "pendulum": ("mean_return", -175.0),
    "acrobot": ("mean_return", -100.0),
    "reacher": ("mean_return", -15.5),
    "double_cart_pole": ("mean_return", 475.0),
    "crane": ("mean_return", -17.0),
    "swimmer": ("mean_return", 65.0),
    "drone": ("success_rate", 0.95),
}


@dataclass
class Runs:
    """One task on one backend, with an entry for each seed."""

    passes: list[bool]
    seconds: list[float]
    engine_steps: list[int]
    gaps: list[float]

    def add(self, task: str, backend: str, seed: int, out: Path) -> None:
        key, mark = MARKS[task]
        started = time.perf_counter()
        report = koopman("train", f"scenes/{task}.ron", "--backend", backend, "--seed", seed, "--out", out)
        self.seconds.append(time.perf_counter() - started)
        self.passes.append(report[key] >= mark)
        self.engine_steps.append(report["engine_steps"])
        if report["surrogate_return"] is not None:
            self.gaps.append(abs(report["surrogate_return"] / report["mean_return"] - 1))

    def cells(self) -> list[str]:
        return [
            f"{sum(self.passes)}",
            f"{statistics.median(self.seconds):.2f} ({max(self.seconds):.2f})",
            f"{statistics.median(self.engine_steps) / 1e3:,.0f}",
        ]


def training_row(task: str, out: Path) -> list[str]:
    ours, theirs = Runs([], [], [], []), Runs([], [], [], [])
    for seed in SEEDS:
        ours.add(task, "surrogate", seed, out)
        theirs.add(task, "physics", seed, out)
    gain = statistics.median(theirs.seconds) / statistics.median(ours.seconds)
    return [task, *ours.cells(), f"{100 * max(ours.gaps):.1f} %", *theirs.cells(), f"{gain:.1f}×"]


def tick_row(task: str) -> list[str]:
    bench = koopman("bench", f"scenes/{task}.ron", "--envs", 4096)
    gain = bench["physics_ns"] / bench["surrogate_ns"]
    return [
        task,
        bench["terms"],
        f"{bench['physics_ns']:,.0f}",
        f"{bench['surrogate_ns']:.1f}",
        f"{gain:.0f}×",
    ]


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    tasks = sys.argv[1:] or list(MARKS)
    print_table(["Task", "Terms", "Rapier, ns", "Surrogate, ns", "Speed-up"], map(tick_row, tasks))
    backend = ["passes", "seconds (worst)", "engine steps, thousands"]
    header = ["Task", f"Surrogate: {backend[0]}", *backend[1:], "widest gap in return"]
    with tempfile.TemporaryDirectory() as folder:
        rows = (training_row(task, Path(folder) / "policy.ron") for task in tasks)
        print_table([*header, f"Rapier: {backend[0]}", *backend[1:], "Sooner"], rows)


if __name__ == "__main__":
    main()
