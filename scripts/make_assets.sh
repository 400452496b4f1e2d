#!/usr/bin/env bash
# Makes everything in assets/ again. The next build compiles the new files in.
set -euo pipefail
cd "$(dirname "$0")/.."
out=$(mktemp -d)
trap 'rm -r "$out"' EXIT
cargo run --release -- run scenes/cart_pole.ron --out "$out/cart_pole"
cargo run --release -- run scenes/rope.ron --out "$out/rope"
cargo run --release -- run scenes/swing_up.ron --out "$out/swing_up"
cargo run --release --example learn_by_itself assets/lamp.model.ron
cargo run --release -- train pendulum --out python/tests/pendulum.policy.ron
cp "$out/cart_pole/policy.ron" assets/cart_pole.policy.ron
cp "$out/cart_pole/model.ron" assets/cart_pole.model.ron
cp "$out/cart_pole/full_model.ron" assets/cart_pole_full.model.ron
cp "$out/rope/model.ron" assets/rope.model.ron
cp "$out/swing_up/model.ron" assets/cart_pole_circle.model.ron
