"""The array operations and host reads of one iteration, as an eager device library would be asked for them.

They are counted on array-api-strict, which takes the same path through lsqx as CuPy. No GPU is involved.
"""

import collections
import contextlib
import sys

import array_api_strict as strict

import lsqx
from lsqx._nonlinear.controller import Controller

from .workloads import WORKLOADS

READS = {"__bool__", "__float__", "__int__", "__dlpack__"}
VIEWS = {
    "__getitem__",
    "reshape",
    "permute_dims",
    "broadcast_to",
    "broadcast_arrays",
    "shape",
    "dtype",
    "ndim",
    "device",
}
VIEWS |= {"__eq__", "__dlpack_device__", "__array_namespace__"}


@contextlib.contextmanager
def counting():
    """Gives a list that gains the counts of each step."""
    steps, original = [], Controller.step

    def watch(frame, event, _):
        inside = [f.f_globals.get("__name__", "").startswith(strict.__name__) for f in (frame, frame.f_back)]
        if event == "call" and inside == [True, False]:
            name = frame.f_code.co_name
            is_comparison = name == "__eq__" and "array_object" in frame.f_code.co_filename
            steps[-1][
                "reads" if name in READS else "views" if name in VIEWS and not is_comparison else "operations"
            ] += 1

    def step(*arguments):
        steps.append(collections.Counter())
        sys.setprofile(watch)
        try:
            return original(*arguments)
        finally:
            sys.setprofile(None)

    Controller.step = step
    try:
        yield steps
    finally:
        Controller.step = original


def main() -> None:
    for name, make in WORKLOADS.items():
        work = make(8)
        for label, options in {"plain": {}, "bounded": {"bounds": (0, 1e4)}}.items():
            with counting() as steps:
                lsqx.fit(work.model, work.x, strict.asarray(work.y), work.p0, **options)
            print(
                f"{name:6} {label:8} {steps[2]['operations']} operations and {steps[2]['reads']} host reads in a step"
            )


if __name__ == "__main__":
    main()
