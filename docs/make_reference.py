"""Writes reference.md from the docstrings."""

import inspect
from pathlib import Path

import lsqx

PAGE = Path(__file__).with_name("reference.md")


def call(name: str, function) -> str:
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return f"`{name}{signature.replace(parameters=parameters, return_annotation=signature.empty)}`"


def _own_classes(value) -> list[type]:
    """A class, after those of lsqx's that it takes its members from."""
    return [
        kind
        for kind in reversed(getattr(value, "__mro__", ()))
        if kind is value or value in (lsqx.Fit, lsqx.NormalEquations)
    ]


def entry(name: str, value) -> list[str]:
    is_made_by_users = value not in (lsqx.Fit, lsqx.Status)
    lines = [f"### {name}", *[call(name, value)] * is_made_by_users, inspect.getdoc(value)]
    if value is lsqx.Status:
        return [*lines, ", ".join(f"`{status.name}` ({status.value})" for status in value) + "."]
    members = []
    for key, member in (item for kind in _own_classes(value) for item in vars(kind).items()):
        if not key.startswith("_"):
            shown = f"`{key}`" if isinstance(member, property) else call(key, getattr(value, key))
            members.append(f"- {shown}: {' '.join(inspect.getdoc(getattr(value, key)).split())}")
    return lines + ["\n".join(members)] * bool(members)


def text() -> str:
    parts = ["# Reference", "This page is built from the docstrings, by `python docs/make_reference.py`."]
    for module in (lsqx, lsqx.bases, lsqx.models, lsqx.losses, lsqx.linalg, lsqx.bvp, lsqx.plot):
        parts += [f"## {module.__name__}", inspect.getdoc(module)]
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                parts += entry(name, getattr(module, name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
