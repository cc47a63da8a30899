"""Polynomial models of dynamic systems, identified online, with the conventions of MATLAB's recursive estimators."""

from .arx import ARX
from .lags import arx_regressors
from .noise_models import ARMAX, OE

__all__ = ["ARMAX", "ARX", "OE", "arx_regressors"]
