#!/usr/bin/env bash
# Sets up lsqx with no extras, and fits a simulated cube.
source "$(dirname "$0")/environment.sh"
use_environment .venv ""
python examples/cube.py
