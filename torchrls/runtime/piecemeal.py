"""Lets Hugging Face's `from_pretrained` fill a module that it has built on the meta device.

It never calls `load_state_dict`. It looks each key up as a buffer and assigns to it: a tensor that it has marked if the
checkpoint has the key, and uninitialised memory if not. So the tensors are collected, and loaded once all have come.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .stateful import Stateful, stateful_modules


class Piecemeal(Stateful):
    """The base of `Saved`."""

    _worked_out_names: tuple[str, ...] = ("format_version", "settings")  # All that `_worked_out` can hold.
    _given: dict[str, Tensor]

    def _worked_out(self) -> dict[str, Tensor]:
        """The entries of a `state_dict` that are no buffers. Each is an attribute too, where loaders look for it."""
        raise NotImplementedError

    def start_afresh(self) -> None:
        """Give every buffer its first value, whatever it holds."""
        raise NotImplementedError

    def _moved(self) -> None:
        super()._moved()
        if self.own_buffers() and self._device.type == "meta":
            self._buffers = self._buffers | dict.fromkeys(self._worked_out_names)
            for child in self.children():
                vars(child)["_owner"] = self
        elif "format_version" in self._buffers:
            self._buffers = self.own_buffers()  # type: ignore[assignment]
            vars(self).pop("_owner", None)

    def __setattr__(self, name: str, value: Any) -> None:
        buffers = vars(self).get("_buffers", ())
        if name in buffers and "format_version" in buffers and isinstance(value, Tensor) and not value.is_meta:
            vars(self).get("_owner", self)._collect(self, name, value)
        else:
            super().__setattr__(name, value)

    def _collect(self, part: Stateful, name: str, value: Tensor) -> None:
        path = next(path for path, module in stateful_modules(self) if module is part)
        given = vars(self).setdefault("_given", {})
        given[f"{path}.{name}".lstrip(".")] = value
        if not given.keys() >= {*self.state_dict(), *dict(self.named_buffers())}:
            return
        del self._given
        self.to_empty(device=value.device)
        self.start_afresh()
        if loaded := {key: entry.detach() for key, entry in given.items() if hasattr(entry, "_is_hf_initialized")}:
            self.load_state_dict(loaded)
