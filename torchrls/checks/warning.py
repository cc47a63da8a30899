"""The one class of warning."""

import os
import sys
import warnings


class RLSWarning(UserWarning):
    """Something was skipped, guarded or is about to go wrong. Each estimator gives each warning once."""


def warn(message: str) -> None:
    """Warn from the first frame outside this package, which is the line that the user can act on."""
    level, frame, package = 1, sys._getframe(), os.path.dirname(os.path.dirname(__file__)) + os.sep
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RLSWarning, stacklevel=level)
