"""Calls the `koopman` that scripts/python.sh built."""

import json
import os
import subprocess
from collections.abc import Iterable, Sequence
from typing import Any

KOOPMAN = os.environ.get("KOOPMAN", "koopman")


def koopman(*arguments: object) -> Any:
    command = [KOOPMAN, "--json", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, for the docs."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
