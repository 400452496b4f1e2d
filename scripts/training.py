"""Times each task to its pass mark, on its surrogate and on Rapier. Run it through scripts/python.sh."""

import argparse
import os
import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from command import koopman, print_table

SMOOTH = ["pendulum", "acrobot", "reacher", "double_cart_pole", "crane", "swimmer", "drone"]
TOUCHING = ["hopper", "walker", "cheetah", "lander", "car", "rough_walker", "pusher"]


@dataclass
class Runs:
    """One task on one backend, with an entry for each seed."""

    reports: list[Any]
    seconds: list[float]

    @classmethod
    def of(cls, task: str, backend: str, seeds: int, out: Path) -> "Runs":
        runs = cls([], [])
        for seed in range(seeds):
            started = time.perf_counter()
            runs.reports.append(koopman("train", task, "--backend", backend, "--seed", seed, "--out", out))
            runs.seconds.append(time.perf_counter() - started)
        return runs

    def cells(self) -> list[str]:
        passes = sum(report["reached_target"] for report in self.reports)
        seconds = f"{statistics.median(self.seconds):.2f} ({max(self.seconds):.2f})"
        return [f"{passes} of {len(self.reports)}", seconds]


def training_row(task: str, seeds: int, rapier_seeds: int, out: Path) -> list[str]:
    ours = Runs.of(task, "surrogate", seeds, out)
    gap = max(abs(report["surrogate_return"] / report["mean_return"] - 1) for report in ours.reports)
    row = [task, *ours.cells(), f"{100 * gap:.1f} %"]
    if rapier_seeds == 0:
        return row
    theirs = Runs.of(task, "physics", rapier_seeds, out)
    gain = statistics.median(theirs.seconds) / statistics.median(ours.seconds)
    return [*row, *theirs.cells(), f"{gain:.1f}×"]


def tick_row(task: str) -> list[str]:
    bench = koopman("bench", task, "--envs", 4096)
    gain = bench["physics_ns"] / bench["surrogate_ns"]
    surrogate = f"{bench['terms']} terms" if bench["terms"] else "equations"
    return [task, surrogate, f"{bench['physics_ns']:,.0f}", f"{bench['surrogate_ns']:,.0f}", f"{gain:.0f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=SMOOTH + TOUCHING)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--rapier-seeds", type=int, default=1, help="a walker takes minutes for each")
    given = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print_table(["Task", "Surrogate", "Rapier, ns", "Surrogate, ns", "Speed-up"], map(tick_row, given.tasks))
    backend = ["passes", "seconds (worst)"]
    header = ["Task", *backend, "widest gap in return", *(f"Rapier: {own}" for own in backend), "Sooner"]
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "policy.ron"
        print_table(
            header, (training_row(task, given.seeds, given.rapier_seeds, out) for task in given.tasks)
        )


if __name__ == "__main__":
    main()
