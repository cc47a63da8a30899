"""A module whose buffers keep their dtype, are saved with their settings, and load only where they belong."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..checks.arrays import as_real
from ..core.state import CONSTANTS
from ..tensors.tracing import has_values
from .columns import Columns
from .migrations import FORMAT_VERSION
from .old_pickles import upgrade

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
    return f"tensor{tuple(tensor.shape)}#{hashlib.sha256(tensor.float().cpu().numpy().tobytes()).hexdigest()[:8]}"


def _own(state_dict: Any, prefix: str) -> dict[str, Tensor]:
    """The entries of the module at `prefix`, and not of its submodules."""
    under = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
    return {name: value for name, value in under.items() if "." not in name}


class Stateful(nn.Module):
    """Subclasses fill `_settings`, and say in `_accept` which saved shapes they can take."""

    _settings: dict[str, str]
    _columns: Columns = {}  # noqa: RUF012 (It is replaced, and never changed.)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "forgetting":
            self._set_forgetting(value)
        elif self._is_fixed(name):
            raise AttributeError(
                f"{name} is fixed once a {type(self).__name__} is built. Build another with that value."
            )
        else:
            super().__setattr__(name, value)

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

    def snapshot(self) -> dict[str, Tensor]:
        """A `state_dict` that later steps do not change."""
        return {name: value.clone() for name, value in self.state_dict().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade(state))

    def _put(self, name: str, value: Tensor, persistent: bool = True) -> None:
        """Register a fresh copy. A tensor made under inference_mode would break later training."""
        with torch.inference_mode(False):
            self.register_buffer(name, value.detach().clone(memory_format=torch.contiguous_format), persistent)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def move(tensor: Tensor) -> Tensor:
            # A cast would round λ to 1 and overflow P. Try it on an empty tensor to learn what it does.
            probe = fn(tensor.new_empty((0,) * max(1, tensor.ndim)))
            with torch.inference_mode(False):
                moved = fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)
                return moved.contiguous()

        return super()._apply(move, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._columns and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["columns"] = self._columns
        destination[prefix + "format_version"] = torch.tensor(FORMAT_VERSION)
        destination[prefix + "settings"] = torch.tensor(list(json.dumps(self._settings).encode()), dtype=torch.uint8)

    def _accept(self, saved: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
        """The name and shape of every buffer that this module should have, given the saved ones."""
        raise NotImplementedError

    def _as_buffers(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        """The saved entries, of any format up to this one, as the buffers hold them."""
        return saved

    def _loaded(self) -> None:
        """Called once the buffers hold a saved state."""

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, strict: bool, missing: Any, unexpected: Any, errors: Any
    ) -> None:
        saved = _own(state_dict, prefix)
        if not saved:
            missing += [prefix + name for name in _own(self.state_dict(), "")]
            return
        problems = self._differences(saved)
        saved = saved if problems else self._as_buffers(saved)
        shapes = {} if problems else self._accept(saved)
        problems += [f"{name} is missing" for name in shapes if name not in saved]
        for name, shape in shapes.items():
            if name in saved and saved[name].shape != shape:
                problems.append(f"{name} has shape {tuple(saved[name].shape)}, but needs {shape}")
            elif name in saved and name in self._buffers and saved[name].dtype != self.get_buffer(name).dtype:
                problems.append(f"{name} is {saved[name].dtype}, but needs {self.get_buffer(name).dtype}")
        if problems:
            # Raising here, rather than adding to `errors`, stops before any submodule is loaded.
            raise RuntimeError(
                f"Cannot load the saved state{f' of {prefix[:-1]!r}' * bool(prefix)} into this {type(self).__name__}: "
                f"{'; '.join(problems)}. Build the estimator as the saved one was built."
            )
        unexpected += [prefix + name for name in saved if name not in (*shapes, "format_version", "settings")]
        self._copy_in({name: saved[name] for name in shapes}, metadata.get("assign_to_params_buffers", False))
        self._columns = metadata.get("columns", self._columns)
        self._loaded()

    def _differences(self, saved: dict[str, Tensor]) -> list[str]:
        if "format_version" not in saved or "settings" not in saved:
            return ["it has no format_version and settings, so it is cut short, or is to be loaded before replace_head"]
        if int(saved["format_version"]) > FORMAT_VERSION:
            return [f"its format {int(saved['format_version'])} is newer than {FORMAT_VERSION}, so upgrade torchrls"]
        theirs, ours = json.loads(bytes(saved["settings"].byte().tolist())), self._settings
        return [
            f"it was saved with {name}={theirs.get(name)}, but this one has {name}={ours.get(name)}"
            for name in {**ours, **theirs}
            if theirs.get(name) != ours.get(name)
        ]

    def _copy_in(self, saved: dict[str, Tensor], assign: bool) -> None:
        device = next(iter(saved.values() if assign else self.buffers(recurse=False))).device
        for name in set(self._buffers) - self._non_persistent_buffers_set - set(saved):
            del self._buffers[name]
        for name, value in saved.items():
            own = self._buffers.get(name)
            if own is not None and own.shape == value.shape and own.device == device:
                own.detach().copy_(value.detach())
            else:
                self._put(name, value.to(device))
