"""The thresholds that keep arithmetic within a dtype's range and precision. docs/numerics.md explains them."""

from typing import NamedTuple

import torch


class Limits(NamedTuple):
    eps: float
    largest: float  # A row whose weighted sum of squares passes this is invalid.
    floor: float  # The guard takes a feature's energy to be at least this, so that P cannot overflow.
    margin: float  # A removal leaves at least this share of the information in every direction.
    negligible: float  # With no prior, a pivot this small beside its column is rounding error.
    ceiling: float  # The guard acts when variance × energy passes this,
    static_ceiling: float  # or this, if nothing was ever forgotten,
    target: float  # and brings the product down to this.


def limits(dtype: torch.dtype, form: str) -> Limits:
    info = torch.finfo(dtype)
    if form == "covariance":
        guard = (info.eps**-0.7, info.eps**-0.7, info.eps**-0.5)
    else:
        guard = (1e13, 1e27, 1e9) if dtype == torch.float64 else (1e10, 1e10, 1e7)
    return Limits(info.eps, info.max**0.8, info.tiny**0.6, info.eps**0.5, 32 * info.eps, *guard)
