"""Writes the stored case that our clustering is tested against: tests/data/scipy_clusters.json."""

import json
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

random = np.random.default_rng(7)
points = random.normal(size=(24, 5))
# Near-equal points, whose distances a Gram product alone would lose.
points = np.vstack([points, points[:6] + 1e-9 * random.normal(size=(6, 5))])
case: dict[str, object] = {"points": points.tolist()}
for method in ("single", "average", "complete", "ward"):
    tree = linkage(points, method)
    cuts = {str(count): fcluster(tree, count, "maxclust").tolist() for count in (2, 7, 15, 27)}
    case[method] = {"heights": tree[:, 2].tolist(), "cuts": cuts}
Path("tests/data/scipy_clusters.json").write_text(json.dumps(case) + "\n")
