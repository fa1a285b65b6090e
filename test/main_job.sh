#!/usr/bin/env bash
# Checks installed executables, in the folder that is given, from a folder outside the checkout.
set -euo pipefail
bin=$(cd "$1" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"$bin/pnp_obs" simulate --duration 0.1 --out flight
"$bin/pnp_obs" replay flight --out results --max-rms 0.001 --min-solved 1
[ ! -e "$bin/pnp_node" ] || "$bin/pnp_node" --version
