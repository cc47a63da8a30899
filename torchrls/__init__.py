"""Recursive least squares for PyTorch: exact, batched and fast."""

from . import functional, sysid
from .center import Averaged, Lagged
from .checks.warning import RLSWarning
from .core.diagnostics import Diagnostics
from .core.stream import Step
from .ensemble import Ensemble
from .estimator import RLS
from .forgetting import Directional, FTest, RandomWalk, RMSRatio
from .head import RLSHead, replace_head
from .merging import merge
from .regularization import Fading, RankOneFading
from .resetting import CyclicResetting, ExponentialResetting
from .robust import Huber
from .runtime.old_pickles import forward_old_names as _forward_old_names

__version__ = "0.2.0"

__all__ = [
    "RLS",
    "Averaged",
    "CyclicResetting",
    "Diagnostics",
    "Directional",
    "Ensemble",
    "ExponentialResetting",
    "FTest",
    "Fading",
    "Huber",
    "Lagged",
    "RLSHead",
    "RLSWarning",
    "RMSRatio",
    "RandomWalk",
    "RankOneFading",
    "Step",
    "functional",
    "merge",
    "replace_head",
    "sysid",
]

_forward_old_names()
