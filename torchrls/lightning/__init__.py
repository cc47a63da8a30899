"""Callbacks for `lightning.pytorch` and `pytorch_lightning`. Nothing else in torchrls imports Lightning."""

from .adaptation import CovarianceReset, OnlineAdaptation
from .monitors import CovarianceMonitor, ResettingMonitor

__all__ = ["CovarianceMonitor", "CovarianceReset", "OnlineAdaptation", "ResettingMonitor"]
