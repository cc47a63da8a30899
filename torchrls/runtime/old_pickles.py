"""All that is needed to unpickle a module that an earlier release saved whole. tests/release holds such files."""

import functools
import importlib
import sys
import types
from typing import Any

from ..core.method import RunOptions

# Where a pickle looks for a class, and where in the package that class is now.
MOVED = {
    "_diagnostics": {"Diagnostics": "core.diagnostics.Diagnostics"},
    "_limits": {"Limits": "core.limits.Limits"},
    "_method": {"Method": "core.method.Method"},
    "_settings": {"RLSWarning": "checks.warning.RLSWarning"},
    "_state": {"Count": "core.state.Count"},
    "_stream": {"Step": "core.stream.Step"},
    "sysid": {"_Structure": "sysid.lags.Structure"},
    "lightning._adaptation": {name: f"lightning.{name}" for name in ("OnlineAdaptation", "CovarianceReset")},
    "lightning._monitors": {name: f"lightning.{name}" for name in ("CovarianceMonitor", "ResettingMonitor")},
}


def _find(moved: dict[str, str], name: str) -> Any:
    if name not in moved:
        raise AttributeError(f"This module of torchrls has no attribute {name!r}.")
    module, _, attribute = moved[name].rpartition(".")
    return getattr(importlib.import_module(f"torchrls.{module}"), attribute)


def forward_old_names() -> None:
    for old, moved in MOVED.items():
        module = sys.modules.setdefault(f"torchrls.{old}", types.ModuleType(f"torchrls.{old}"))
        vars(module)["__getattr__"] = functools.partial(_find, moved)


def upgrade(attributes: dict[str, Any]) -> dict[str, Any]:
    """A pickled module's attributes, as they are named now."""
    old = dict(attributes)
    for name in ("_direct", "_direct_run", "_methods"):
        old.pop(name, None)
    if "_backend" in old:
        old["method"] = old.pop("_method")
        old["run_options"] = RunOptions(old.pop("_backend"), old.pop("_on_invalid"), old.pop("_sync"))
    return old
