"""A module whose settings are fixed, and whose buffers keep their dtype. `checkpoints.py` saves and loads it."""

import dataclasses
import hashlib
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..checks.arrays import as_real
from ..core.state import CONSTANTS
from ..tensors.compact import Diagonals
from ..tensors.devices import lacks_float64
from ..tensors.tracing import has_values
from .columns import Columns
from .old_pickles import upgrade
from .ranks import several_ranks

# The arguments of `RLS` that cannot be changed afterwards. Other modules pass them on to one.
FIXED = {
    *("in_features", "out_features", "batch_shape", "bias", "resetting", "regularization", "center", "robust"),
    *("window", "likelihood", "noise", "form", "backend", "on_invalid", "sync", "device", "dtype"),
    *("P0", "theta0"),
}


def describe(setting: Any) -> str:
    """A setting as text that is equal exactly when the settings are."""
    if setting is None or isinstance(setting, (bool, str, torch.dtype)):
        return repr(setting)
    if isinstance(setting, Diagonals):  # As the matrices that it stands for.
        n = setting.values.shape[-1]
        return _digest((*setting.values.shape, n), map(torch.diag, setting.values.reshape(-1, n).float()))
    if dataclasses.is_dataclass(setting):
        inside = (f"{field.name}={describe(getattr(setting, field.name))}" for field in dataclasses.fields(setting))
        return f"{type(setting).__name__}({', '.join(inside)})"
    try:
        tensor = as_real(setting, "a setting").detach()
    except (TypeError, ValueError):
        return f"{type(setting).__name__}(…)"
    if not has_values(tensor):
        return f"tensor{tuple(tensor.shape)}"
    if tensor.ndim == 0:
        return f"{tensor.item():.15g}"
    return _digest(tuple(tensor.shape), [tensor])


def _digest(shape: tuple[int, ...], pieces: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece.float().cpu().contiguous().numpy().data)
    return f"tensor{shape}#{digest.hexdigest()[:8]}"


class Stateful(nn.Module):
    """Subclasses fill `_settings`."""

    _settings: dict[str, str]
    _columns: Columns = {}  # noqa: RUF012 (It is replaced, and never changed.)
    _visited: torch.device | None = None  # The device with no float64 that holds the rest of the model.
    _real: types.SimpleNamespace  # The buffers, where `torch.export` will not swap them for fakes.

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "forgetting":
            self._set_forgetting(value)
        elif self._is_fixed(name):
            raise AttributeError(
                f"{name} is fixed once a {type(self).__name__} is built. Build another with that value."
            )
        else:
            super().__setattr__(name, value)
            if name in self._buffers:
                self._moved()

    def _is_fixed(self, name: str) -> bool:
        settings = self.__dict__.get("_settings")
        if settings is None or "_is_replica" in self.__dict__:  # DataParallel assigns a replica's buffers.
            return False
        return name in FIXED or name in settings or (name in CONSTANTS and name in self._buffers)

    def _set_forgetting(self, value: Any) -> None:
        """What `module.forgetting = value` does."""
        raise NotImplementedError

    def describe_settings(self) -> dict[str, str]:
        """The arguments that a saved state must share with the module that loads it."""
        return dict(self._settings)

    def learned_columns(self) -> Columns:
        """The column names of each argument that has come as a frame."""
        return self._columns

    def _learned_from(self, columns: Columns) -> None:
        if columns is not self._columns:
            self._columns = columns

    @property
    def synced(self) -> bool:
        """Whether there are several ranks, and they all keep this state equal."""
        return several_ranks() and any(child.synced for child in self.children() if isinstance(child, Stateful))

    @property
    def _device(self) -> torch.device:
        return next(iter(self._buffers.values())).device  # type: ignore[union-attr]

    def own_buffers(self) -> dict[str, Tensor]:
        return {name: value for name, value in self._buffers.items() if value is not None}

    def real_buffers(self) -> dict[str, Tensor]:
        """`own_buffers`, with their values even while the module is being exported."""
        return dict(vars(self._real))

    def _moved(self) -> None:
        """Called when some buffer is no longer the tensor that it was."""
        if not torch.compiler.is_compiling():
            self._real = types.SimpleNamespace(**self.own_buffers())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name not in ("_real", "_visited")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade(state))
        self._moved()

    def _put(self, name: str, value: Tensor, persistent: bool = True) -> None:
        """Register a fresh copy. A tensor made under inference_mode would break later training."""
        with torch.inference_mode(False):
            self.register_buffer(name, value.detach().clone(memory_format=torch.contiguous_format), persistent)
        self._moved()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        if any(buffer.dtype == torch.float64 for buffer in self.buffers()):
            # A cast leaves the probe where the model is, and a move takes it elsewhere.
            device = fn(torch.empty(0, dtype=torch.float32, device=self._visited or self._device)).device
            self._visited = device if lacks_float64(device) else None
            if self._visited is not None and self._device.type == "cpu":
                return self

        def move(tensor: Tensor) -> Tensor:
            # A cast would round λ to 1 and overflow P. Try it on an empty tensor to learn what it does.
            probe = fn(tensor.new_empty((0,) * max(1, tensor.ndim)))
            with torch.inference_mode(False):
                moved = fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)
                return moved.contiguous()

        super()._apply(move, recurse)
        self._moved()
        return self


def stateful_modules(root: nn.Module) -> Iterator[tuple[str, Stateful]]:
    """With their paths. One that is registered twice comes twice."""
    return ((path, each) for path, each in root.named_modules(remove_duplicate=False) if isinstance(each, Stateful))


def outermost(root: nn.Module) -> dict[str, Any]:
    """The stateful modules in `root` that lie in no other, by path."""
    found = {path: each for path, each in root.named_modules() if isinstance(each, Stateful)}
    return {path: each for path, each in found.items() if not path or path.rpartition(".")[0] not in found}
