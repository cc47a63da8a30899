"""Recursive least squares for PyTorch: exact, batched and fast."""

import torch as _torch

from . import functional, sysid
from .breaks import BreakTest, cusum, cusum_squares
from .center import Averaged, Lagged
from .checks.part import Part as _Part
from .checks.warning import RLSWarning
from .core.diagnostics import Diagnostics
from .core.stream import Step
from .core.summary import Summary
from .ensemble import Ensemble
from .estimator import RLS
from .forecasting import ForecastAdapter
from .forgetting import Directional, FTest, RandomWalk, RMSRatio
from .head import RLSHead, replace_head
from .merging import merge
from .regularization import Fading, RankOneFading
from .resetting import CyclicResetting, ExponentialResetting
from .robust import Huber
from .runtime.old_pickles import forward_old_names as _forward_old_names
from .runtime.wrappers import protect_estimators as _protect_estimators

__version__ = "0.2.0"

__all__ = [
    "RLS",
    "Averaged",
    "BreakTest",
    "CyclicResetting",
    "Diagnostics",
    "Directional",
    "Ensemble",
    "ExponentialResetting",
    "FTest",
    "Fading",
    "ForecastAdapter",
    "Huber",
    "Lagged",
    "RLSHead",
    "RLSWarning",
    "RMSRatio",
    "RandomWalk",
    "RankOneFading",
    "Step",
    "Summary",
    "cusum",
    "cusum_squares",
    "functional",
    "merge",
    "replace_head",
    "sysid",
]

_forward_old_names()
_protect_estimators()
# A checkpoint that holds parts among its hyperparameters then loads with weights_only=True.
_torch.serialization.add_safe_globals(
    [each for each in map(globals().get, __all__) if isinstance(each, type) and issubclass(each, _Part)]
)
