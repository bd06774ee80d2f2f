"""Putting a saved fit's own axes back in order, however xarray has sorted or selected them since."""

from ..._backend import Foreign
from ..._result.tables import is_numbered


def in_saved_order(dataset: Foreign, facts: Foreign) -> Foreign:
    if dataset["param"].ndim == 0:
        raise ValueError(f"the dataset holds only the parameter {dataset['param'].item()!r}, so it is not a whole fit")

    def labels(dim: str) -> list[str]:
        return [str(label) for label in dataset[dim].values]

    parts = labels("cov_i" if "cov_i" in dataset.coords else "param")
    names = facts.get("names") or _likely_order(parts, labels("param"))
    has_parts = set(names) - set(parts) if "cov_i" in dataset.coords else set()
    unknowns = [part for name in names for part in ([f"{name}.real", f"{name}.imag"] if name in has_parts else [name])]
    for dim, wanted in {"param": names, "cov_i": unknowns, "cov_j": unknowns, "limit": ["lower", "upper"]}.items():
        if dim not in dataset.coords or labels(dim) == wanted:
            continue
        places = {label: place for place, label in enumerate(labels(dim))}
        for label in sorted(set(wanted) ^ set(places)):
            fault = "lacks" if label in wanted else "has a stray"
            raise ValueError(f"the dataset's {dim} {fault} {label!r}, so it is not a whole fit")
        dataset = dataset.isel({dim: [places[label] for label in wanted]})
    return dataset


def _likely_order(parts: list[str], params: list[str]) -> list[str]:
    """Where none was saved: by number if lsqx made the names up, and otherwise as the covariance has them."""
    known = set(params)
    names = list(
        dict.fromkeys(part if part in known else part.removesuffix(".real").removesuffix(".imag") for part in parts)
    )
    by_number = sorted(names, key=lambda name: (len(name), name))
    return by_number if is_numbered(by_number) else names
