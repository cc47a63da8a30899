"""Remembers the column names of the frames that a module has learned from, and refuses them in another order."""

from typing import Any

from torch import Tensor

from ..checks.arrays import column_names
from ..checks.warning import warn

Columns = dict[str, list[str]]


def check_columns(known: Columns, **given: Any) -> Columns:
    """The names to remember once the call has succeeded. A series is a row of a frame if the first argument is one."""
    first = next(iter(given.values()))
    for argument, value in given.items():
        if isinstance(value, Tensor) or (names := column_names(value, argument != "y" or _is_row(first))) is None:
            continue
        before = known.get(argument, names)
        if names != before and len(names) == len(before):
            if any(name in before for name, old in zip(names, before) if name != old):
                raise ValueError(
                    f"The columns of {argument} are {names}, but they were {before} in earlier calls. Pass "
                    f"{argument}[{before}], or an array if the names mean nothing."
                )
            warn(f"The columns of {argument} are {names}, but they were {before}. They are matched by position.")
        known = known if known.get(argument) == names else known | {argument: names}
    return known


def _is_row(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1
