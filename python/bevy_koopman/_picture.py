"""Paints a sketch into an array."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from . import _native

SIZE = np.array([600, 400])
PAPER = 255
INKS = {
    "scenery": (176, 184, 196),
    "body": (0, 114, 178),
    "joint": (255, 255, 255),
    "goal": (0, 158, 115),
    "thrust": (213, 94, 0),
    "ground": (90, 98, 110),
    "contact": (213, 94, 0),
    "ray": (0, 158, 115),
}


def paint(frame: list[list[float]], strokes: list[_native.Stroke]) -> NDArray[np.uint8]:
    low, high = np.array(frame)
    scale = (SIZE / (high - low)).min()
    picture = np.full((SIZE[1], SIZE[0], 3), PAPER, np.uint8)
    for first, second, radius, ink in strokes:
        start, end = SIZE / 2 + (np.array([first, second]) - (low + high) / 2) * (scale, -scale)
        reach = scale * radius + 0.5
        left, top = np.clip(np.minimum(start, end) - reach, 0, SIZE).astype(int)
        right, bottom = np.clip(np.maximum(start, end) + reach + 1, 0, SIZE).astype(int)
        offsets = np.stack(np.meshgrid(np.arange(left, right), np.arange(top, bottom)), axis=-1) + 0.5 - start
        line = end - start
        along = np.clip(offsets @ line / max(line @ line, 1e-9), 0, 1)
        cover = np.clip(reach - np.linalg.norm(offsets - along[..., None] * line, axis=-1), 0, 1)[..., None]
        patch = picture[top:bottom, left:right]
        patch[:] = np.rint(patch + cover * (np.array(INKS[ink]) - patch))
    return picture
