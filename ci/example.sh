#!/usr/bin/env bash
# Sets up lsqx with its compiler, and fits a simulated cube.
source "$(dirname "$0")/environment.sh"
use_environment .venv "[fast]"
python examples/cube.py
