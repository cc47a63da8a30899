"""Callbacks for `lightning.pytorch` and `pytorch_lightning`. Nothing else in torchrls imports Lightning."""

from .adaptation import OnlineAdaptation
from .monitors import CovarianceMonitor, ResettingMonitor
from .reset import CovarianceReset

__all__ = ["CovarianceMonitor", "CovarianceReset", "OnlineAdaptation", "ResettingMonitor"]
