"""ARX identification, with the conventions of MATLAB's `arx`: A(q) y(t) = B(q) u(t − nk) + e(t)."""

from .arx import ARX
from .lags import arx_regressors

__all__ = ["ARX", "arx_regressors"]
