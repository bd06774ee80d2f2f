"""`python -m benchmarks [name ...]` runs the named benchmarks, or all, each in a process of its own."""

import subprocess
import sys

NAMES = (
    "speed",
    "background",
    "checking",
    "growth",
    "waiting",
    "variety",
    "mixing",
    "libraries",
    "sizes",
    "sweep",
    "global_fits",
    "intervals",
    "known",
    "large",
    "linear",
    "accuracy",
    "audit",
    "transforms",
    "networks",
    "ready_models",
    "out_of_core",
    "kernels",
    "gpu",
)

for name in sys.argv[1:] or NAMES:
    if name not in NAMES:
        sys.exit(f"there is no benchmark {name!r}; the names are {', '.join(NAMES)}")
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
