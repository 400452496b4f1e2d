"""Lets the native values be pickled, as their text. Gymnasium copies its keywords, and sends them to workers."""

from __future__ import annotations

import copyreg
from typing import Any

from . import _native


def _from_ron(kind: Any, text: str) -> Any:
    return kind.from_ron(text)


def register() -> None:
    for kind in _native.Model, _native.Policy, _native.Scene, _native.Snapshot:
        copyreg.pickle(kind, lambda value: (_from_ron, (type(value), value.to_ron())))
