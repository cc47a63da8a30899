"""Makes tensors of a user's lists, arrays and frames. Whatever they mark as missing becomes NaN."""

import numbers
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors.devices import sent, where_float64_is
from ..tensors.read_only import ReadOnly


def as_real(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Make a tensor of `value`. Lists and arrays go to `device`. A tensor must be there, or where no float64 can."""
    if isinstance(value, Tensor):
        value = value.plain() if type(value) is ReadOnly else value
        if device is not None and value.device != device and (value := where_float64_is(value)).device != device:
            raise ValueError(
                f"{name} is on {value.device}, but the estimator is on {device}. Move one of them with .to(device)."
            )
        tensor = (value if value.layout == torch.strided else value.to_dense()).resolve_neg()
    else:
        tensor = sent(_from_array(value, name), device)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex, but torchrls is real. Give real and imaginary parts as separate columns.")
    return tensor


def as_double(value: Any, name: str) -> Tensor:
    """A setting, in float64, and on the CPU if its own device has none."""
    return where_float64_is(as_real(value, name)).double()


def _from_array(value: Any, name: str) -> Tensor:
    try:
        array = value if type(value) is np.ndarray else np.asarray(_unmasked(value))
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers ({error}). Pass one tensor.") from None
    if array.dtype.kind == "O" and value is not None:
        array = _from_objects(array)
    if array.dtype.kind not in "biufc":
        kinds = zip(value.columns, value.dtypes) if hasattr(value, "columns") and hasattr(value, "iloc") else ()
        others = [column for column, kind in kinds if kind.kind not in "biuf"]
        remedy = f"Drop or encode the columns {others}" if others else "Pass a real tensor"
        raise TypeError(f"{name} must hold numbers, not {array.dtype} ({type(value).__name__}). {remedy}.")
    if array.dtype.kind == "f" and array.itemsize > 8:
        array = array.astype(np.float64)
    regular = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    if not (regular and array.flags.writeable and array.flags.aligned and array.dtype.isnative):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def _unmasked(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value.data
    if isinstance(value, (list, tuple)):
        nested = any(issubclass(kind, (list, tuple, np.ma.MaskedArray)) for kind in set(map(type, value)))
        return [*map(_unmasked, value)] if nested else value
    if hasattr(value, "columns") and hasattr(value, "iloc"):  # A pandas frame, whose columns may differ in kind.
        kinds = set(value.dtypes)
        uniform = len(kinds) == 1 and all(isinstance(kind, np.dtype) for kind in kinds)
        if not uniform and all(kind.kind in "biuf" for kind in kinds):
            return value.astype(np.float64).to_numpy()
    return value


def _from_objects(array: Any) -> Any:
    """Numbers, if each entry is one or is missing. pandas' NA can only turn up if pandas has been imported."""
    absent = getattr(sys.modules.get("pandas"), "NA", None)
    entries = [np.nan if entry is None or entry is absent or entry is np.ma.masked else entry for entry in array.flat]
    if not all(isinstance(entry, (numbers.Real, np.bool_)) for entry in entries):
        return array
    return np.array(entries).reshape(array.shape)


def is_labelled(value: Any) -> bool:
    return hasattr(value, "columns") or hasattr(value, "iloc")


def column_names(value: Any, row: bool) -> list[str] | None:
    """Those of a frame, or of a pandas series if it is a `row` of one."""
    if hasattr(value, "columns"):
        return [*map(str, value.columns)]
    named = row and hasattr(value, "iloc") and all(isinstance(name, str) for name in value.index)
    return [*value.index] if named else None
