"""Prints the tables of docs/paper.md: `koopman paper` over five seeds. Run it through scripts/python.sh."""

import math
import tempfile
from collections.abc import Sequence
from statistics import fmean, median
from typing import Any

from command import koopman, print_table


def mse(model: Any, variable: str, steps: int) -> float:
    values = model[f"{variable}_mse"][:steps]
    return math.inf if None in values else fmean(values)


def spread(values: Sequence[float], style: str) -> str:
    """The median, and the lowest and highest."""
    finite = [value for value in values if math.isfinite(value)]
    lost = len(values) - len(finite)
    if not finite:
        return "diverged"
    text = f"{median(finite):{style}} ({min(finite):{style}} to {max(finite):{style}})"
    return f"{text}; {lost} diverged" if lost else text


def models_table(groups: Sequence[Any], long_horizon: int) -> None:
    """Each group is one seed's models, with the full one first."""
    rows = []
    for index, model in enumerate(groups[0]):
        pairs = [(group[index], group[0]) for group in groups]
        timed = "step_ns" in model
        rows.append(
            [
                model["name"],
                f"{model['elements']:,}" if timed else "",
                f"{median(own['step_ns'] for own, _ in pairs) / 1e3:.2f}" if timed else "",
                spread([mse(own, "theta", 20) for own, _ in pairs], ".1e"),
                spread([mse(own, "theta", long_horizon) for own, _ in pairs], ".1e"),
            ]
        )
    print_table(["Model", "Elements", "µs a step", "θ MSE over 20 steps", f"Over {long_horizon}"], rows)


with tempfile.TemporaryDirectory() as folder:
    runs = [koopman("paper", "--seed", seed, "--out", folder) for seed in range(5)]
models_table([run["protocols"]["paper"] + run["trivial_predictors"] for run in runs], 100)
models_table([run["protocols"]["per_action"] for run in runs], 5)
models_table([run["unregularised"] for run in runs], 5)
ratios = runs[0]["step_ns_ratios"]
print_table(
    ["Rows \\ columns", *map(str, ratios)],
    (
        [
            ratio,
            *(
                f"{median(run['step_ns_by_ratio'][row][column] for run in runs) / 1e3:.1f}"
                for column in range(5)
            ),
        ]
        for row, ratio in enumerate(ratios)
    ),
)
named = [{model["name"]: model for model in run["protocols"]["paper"]} for run in runs]
print(
    "Speed of [0.4, 0.4] over full:",
    spread([models["full"]["step_ns"] / models["clustered 0.4x0.4"]["step_ns"] for models in named], ".1f"),
)
for name in ("clustered 0.4x0.4", "clustered 0.3x0.3", "clustered 0.2x0.2", "svd 50", "svd 20"):
    for variable, steps in (("theta", 20), ("theta", 100), ("x", 100)):
        shares = [
            mse(models[name], variable, steps) / mse(models["full"], variable, steps) for models in named
        ]
        print(f"{name} over full, {variable} MSE over {steps} steps:", spread(shares, ".3f"))
for fit in ("paper", "unregularised"):
    print(f"Spectral radius, {fit}:", spread([run["spectral_radius"][fit] for run in runs], ".3f"))
print("Episodes discarded:", [run["discarded_episodes"] for run in runs])
