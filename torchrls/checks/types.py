"""The names that public signatures use for what they take."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Array: TypeAlias = Tensor | ArrayLike
"""A tensor, a NumPy array, a frame, a nested list or a number."""

Covariance: TypeAlias = float | Sequence[float] | Sequence[Sequence[float]] | Tensor | np.ndarray
"""A number that multiplies the identity, a diagonal `(n,)`, a matrix `(n, n)`, or one for each: `(*batch, n, n)`."""

Shape: TypeAlias = int | Sequence[int]
"""The sizes of some axes. A lone number is the size of one."""

Device: TypeAlias = torch.device | str | int | None
"""Where tensors live. None means torch's default."""

LikelihoodName: TypeAlias = Literal["gaussian", "softmax", "bernoulli"]
Form: TypeAlias = Literal["covariance", "qr"]
Backend: TypeAlias = Literal["auto", "torch", "blocked", "kernel", "numba", "triton"]
OnInvalid: TypeAlias = Literal["skip", "gap", "raise"]
Recorded: TypeAlias = Literal["theta", "P", "bias", "stderr", "bias_stderr", "residual"]
