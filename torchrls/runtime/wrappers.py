"""Keeps torch's own wrappers from writing to an estimator's buffers. Here alone, torchrls changes torch itself.

No wrapper asks a submodule first. A model that holds no estimator is treated exactly as before.
"""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn
from torch.distributed import utils
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

from ..core.state import LATE
from .stateful import Stateful, outermost, stateful_modules


def _own_to_each_rank(model: nn.Module) -> set[str]:
    """The names of the buffers that no broadcast may touch. Estimators that are to stay equal had better start so."""
    return {
        f"{path}.{name}".lstrip(".")
        for top, module in outermost(model).items()
        if not module.synced
        for path, part in module.named_modules(prefix=top)
        for name in (*part.own_buffers(), *LATE)
    }


def _on_wrapping(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """DDP takes the model as a submodule before its first broadcast, and after it has read which names to leave out."""
    if isinstance(parent, DistributedDataParallel) and name == "module" and child is not None:
        parent.parameters_to_ignore.update(_own_to_each_rank(child))


def _sparing_estimators(sync_module_states: Any) -> Any:
    """Lightning broadcasts by this function before it validates, tests or predicts, with no DDP around the model."""

    @functools.wraps(sync_module_states)
    def sync(module: nn.Module, *arguments: Any, **options: Any) -> Any:
        if (key := "params_and_buffers_to_ignore") in options and (ours := _own_to_each_rank(module)):
            options[key] = {*options[key], *ours}
        return sync_module_states(module, *arguments, **options)

    return sync


@contextlib.contextmanager
def buffers_replaced(replacements: Mapping[Stateful, Mapping[str, Tensor]]) -> Iterator[None]:
    kept = {module: module._buffers for module in replacements}
    try:
        for module, buffers in replacements.items():
            vars(module)["_buffers"] = buffers
        yield
    finally:
        for module, own in kept.items():
            vars(module)["_buffers"] = own


def _copying_estimators(update_parameters: Any) -> Any:
    """A mean of states is the state of no estimator, so an `AveragedModel` gets a copy of the latest."""

    @functools.wraps(update_parameters)
    def update(self: AveragedModel, model: nn.Module) -> Any:
        copies, originals = outermost(self.module).values(), outermost(model).values()
        with buffers_replaced({part: {} for each in (*copies, *originals) for _, part in stateful_modules(each)}):
            result = update_parameters(self, model)
        for copy, original in zip(copies, originals, strict=True):
            if copy is not original:
                copy.load_state_dict(original.state_dict())
        return result

    return update


def protect_estimators() -> None:
    nn.modules.module.register_module_module_registration_hook(_on_wrapping)
    utils._sync_module_states = _sparing_estimators(utils._sync_module_states)
    AveragedModel.update_parameters = _copying_estimators(AveragedModel.update_parameters)  # type: ignore[method-assign]
