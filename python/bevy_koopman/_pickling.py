"""Lets the native values be pickled, as their text."""

from __future__ import annotations

import copyreg
from typing import Any

from . import _native


def _from_ron(kind: Any, text: str) -> Any:
    return kind.from_ron(text)


def _reduce(value: Any) -> Any:
    return _from_ron, (type(value), value.to_ron())


def register() -> None:
    for kind in _native.Model, _native.Policy, _native.Scene, _native.Snapshot:
        copyreg.pickle(kind, _reduce)
