"""PyTorch is not a backend. NumPy can read a plain tensor on the CPU, and anything else is refused with its remedy."""

import sys
import traceback

import numpy as np

from ..._backend import Foreign

_NO_BACKEND = "PyTorch is not a backend of lsqx yet"


def is_tensor(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def from_tensor(tensor: Foreign, name: str) -> np.ndarray:
    try:
        return np.asarray(tensor)
    except (TypeError, RuntimeError) as error:
        what, remedy = _obstacle(tensor, name)
        raise TypeError(f"{name} is a PyTorch tensor that {what}, and {_NO_BACKEND}. {remedy}") from error


def _obstacle(tensor: Foreign, name: str) -> tuple[str, str]:
    if tensor.device.type != "cpu":
        stay = f", or cupy.from_dlpack({name}.detach()) to stay on the GPU" * (tensor.device.type == "cuda")
        return f"lies on the device {tensor.device}", f"Pass {name}.detach().cpu(){stay}"
    if tensor.requires_grad:
        return "needs gradients", f"Pass {name}.detach(); derivatives through a fit need JAX"
    if "strided" not in str(tensor.layout):
        return "is sparse", f"Pass {name}.to_dense(), or to lstsq a sparse matrix of SciPy's"
    if tensor.is_conj() or tensor.is_neg():
        return "is a lazy conjugate or negative", f"Pass {name}.resolve_conj().resolve_neg()"
    return f"NumPy cannot read ({tensor.dtype})", f"Pass a plain tensor of float32, such as {name}.float()"


def explained(error: Exception, what: str) -> Exception:
    """For what a user's function raised when it was given NumPy's arrays."""
    if "torch" not in sys.modules or _NO_BACKEND in str(error):
        return error
    homes = {
        frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in traceback.walk_tb(error.__traceback__)
    }
    if "torch" not in homes and "Tensor" not in str(error):
        return error
    reworded = TypeError(
        f"{what} uses PyTorch, and {_NO_BACKEND}, so it was given NumPy's arrays. Write it with NumPy's functions, "
        "or with JAX's for derivatives through the fit"
    )
    reworded.__cause__ = error
    return reworded
