#!/usr/bin/env bash
# Builds koopman, installs the Python peers from PyPI into a virtual environment, and runs a script:
#   scripts/python.sh scripts/benchmark.py
set -euo pipefail
cd "$(dirname "$0")/.."
cargo build --release --locked >&2
target=$(cargo metadata --format-version 1 --no-deps | python3 -c 'import json, sys; print(json.load(sys.stdin)["target_directory"])')
[ -x "$target/venv/bin/pip" ] || python3 -m venv "$target/venv"
"$target/venv/bin/pip" install --quiet gymnasium numpy scipy >&2
if [ "$(basename "$1")" = benchmark.py ]; then
  "$target/venv/bin/pip" install --quiet pykoop threadpoolctl >&2
  "$target/venv/bin/pip" install --quiet envpool >&2 || echo "EnvPool has no build for this machine" >&2
fi
if [ "$(basename "$1")" = beside_sb3.py ]; then
  "$target/venv/bin/pip" install --quiet stable-baselines3 "gymnasium[mujoco]" ./python >&2
fi
# Settings that pin OpenBLAS to an old kernel would handicap NumPy.
unset OPENBLAS_CORETYPE OPENBLAS_L2_SIZE
KOOPMAN="$target/release/koopman" exec "$target/venv/bin/python" "$@"
