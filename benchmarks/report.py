"""One line for each figure, with its target."""

import os
import platform
from importlib import metadata


def header(title: str) -> None:
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "jax", "llvmlite"))
    print(f"\n{title} ({platform.machine()}, {os.cpu_count()} cores, {versions})", flush=True)


def figure(label: str, value: float, unit: str, at_least: float | None = None, at_most: float | None = None) -> None:
    target = ""
    if at_least is not None:
        target = f"target {at_least:g} or more: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        target = f"target {at_most:g} or less: {'met' if value <= at_most else 'MISSED'}"
    if at_least is not None and at_most is not None:
        target = f"target {at_least:g} to {at_most:g}: {'met' if at_least <= value <= at_most else 'MISSED'}"
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"  {label:58}{shown:>10} {unit:12}{target}", flush=True)
