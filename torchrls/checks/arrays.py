"""Makes tensors of a user's lists and arrays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_real(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Make a tensor of `value`. Lists and arrays go to `device`; a tensor must be there already."""
    if isinstance(value, Tensor):
        if device is not None and value.device != device:
            raise ValueError(
                f"{name} is on {value.device}, but the estimator is on {device}. Move one of them with .to(device)."
            )
        tensor = (value if value.layout == torch.strided else value.to_dense()).resolve_neg()
    else:
        tensor = _from_array(value, name).to(device)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex, but torchrls is real. Give real and imaginary parts as separate columns.")
    return tensor


def _from_array(value: Any, name: str) -> Tensor:
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers ({error}). Pass one tensor.") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype} ({type(value).__name__}). Pass a real tensor.")
    if array.dtype.kind == "f" and array.itemsize > 8:
        array = array.astype(np.float64)
    if not (array.flags.writeable and array.dtype.isnative) or any(stride < 0 for stride in array.strides):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)
