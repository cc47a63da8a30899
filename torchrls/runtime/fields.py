"""A state held as a module's buffers, in the user's batch shape."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..core.capacity import check_fits
from ..core.method import Method
from ..core.start import first_state
from ..core.state import BY_OUTPUT, CONSTANTS, INTEGERS, State, late_shapes, shapes
from .interface import Estimator

SAVED_CONSTANTS = ("theta0", "means0")  # A head takes these from a trained layer, so they are not settings.


class Fields(Estimator):
    """The machinery under `RLS` that holds, moves, grows and loads its fields."""

    method: Method

    def _allocate(self, method: Method, constants: State, device: torch.device) -> None:
        self.method, self._built_outputs = method, method.m
        constants = {name: value.detach() for name, value in constants.items()}
        # Constants are not saved, so a module on the meta device keeps their values here.
        self._constants = {name: value.clone() for name, value in constants.items() if device.type == "meta"}
        self._store(first_state(method, constants, device))

    def _moved(self) -> None:
        """Called when some buffer is no longer the tensor that it was."""

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        was_meta, before = self._device.type == "meta", dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        self._moved()
        if was_meta and self._device.type != "meta":
            self._restore_constants(())
        elif not was_meta and self._device.type == "meta":
            self._constants = {name: value for name, value in before.items() if name in CONSTANTS}
        return self

    def _restore_constants(self, keep: tuple[str, ...]) -> None:
        like = self.get_buffer("theta")
        self._store({name: value.to(like) for name, value in self._constants.items() if name not in keep})

    def _shape(self, name: str, tail: tuple[int, ...]) -> tuple[int, ...]:
        return (*self.method.batch, *(tail[:1] if name == "theta" and self.method.scalar else tail))

    def _store(self, fields: State) -> None:
        """Register flat fields as buffers."""
        for name, value in fields.items():
            if name not in CONSTANTS:
                tail = tuple(value.shape[1:])
                value = value.expand(self.method.size, *tail).reshape(self._shape(name, tail))
            self._put(name, value, name not in CONSTANTS or name in SAVED_CONSTANTS)
        self._moved()

    def state_fields(self) -> State:
        """Views of the buffers with one batch axis."""
        method, state = self.method, {}
        for name, value in self._buffers.items():
            assert value is not None
            tail = (method.n, method.m) if name == "theta" else value.shape[len(method.batch) :]
            state[name] = value if name in CONSTANTS else value.view(method.size, *tail)
        return state

    def model_fields(self) -> State:
        method, buffers = self.method, self._buffers
        state = {"theta": buffers["theta"].view(method.size, method.n, method.m)}  # type: ignore[union-attr]
        if method.bias:
            state["means"] = buffers["means"].view(method.size, 1 + method.n + method.m)  # type: ignore[union-attr]
        return state

    def _check_buffers(self) -> None:
        """Kernels trust the buffers' layout, and a user or a wrapper may have assigned new ones."""
        wanted = self._accept(dict(self.named_buffers(recurse=False, remove_duplicate=False)))
        for name, value in list(self.named_buffers(recurse=False)):
            dtype = torch.int64 if name in INTEGERS else self.method.dtype
            if (value.dtype, value.device, tuple(value.shape)) != (dtype, self._device, wanted.get(name, value.shape)):
                raise ValueError(
                    f"The buffer {name!r} was replaced by a {value.dtype} tensor of shape {tuple(value.shape)} on "
                    f"{value.device}, which does not fit this estimator. Change it in place with copy_."
                )
            if not value.is_contiguous() or value.is_inference():
                self._put(name, value, name not in self._non_persistent_buffers_set)

    def _accept(self, saved: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
        method = self._with_outputs(saved)
        batch, fields = len(method.batch), shapes(method)
        fields |= {name: tail for name, tail in late_shapes(method).items() if name in saved}
        # These grow with the rows in a step.
        if "ring" in fields and "ring" in saved and saved["ring"].ndim == batch + 3:
            fields["ring"] = (fields["ring"][0], saved["ring"].shape[-2], fields["ring"][2])
        if "memory" in fields and "memory" in saved and saved["memory"].shape[batch:] != fields["memory"]:
            rows = max(1, saved["memory"].shape[-1] // method.m)
            sized = shapes(method, rows) if "sums" in fields else {"memory": tuple(saved["memory"].shape[batch:])}
            fields |= {name: sized[name] for name in ("memory", "sums") if name in sized}
        wanted = {name: self._shape(name, tail) for name, tail in fields.items()}
        for name, tail in (("theta0", (method.n, method.m)), ("means0", (1 + method.n + method.m,))):
            if name in self._buffers:
                wanted[name] = (1 if name in saved and saved[name].shape[:1] == (1,) else method.size, *tail)
        return wanted

    def _with_outputs(self, saved: dict[str, Tensor]) -> Method:
        """A head that has met new classes has more outputs than it was built with."""
        if self.method.scalar or "theta" not in saved or saved["theta"].ndim == 0:
            return self.method
        return dataclasses.replace(self.method, m=max(self._built_outputs, saved["theta"].shape[-1]))

    def _loaded(self) -> None:
        self.method = self._with_outputs(dict(self.named_buffers(recurse=False)))
        if self.get_buffer("rate").device != self._device:
            self._restore_constants(SAVED_CONSTANTS)
        self._moved()

    def check_outputs(self, m: int) -> None:
        method = dataclasses.replace(self.method, m=m)
        if method.rule is not None and method.rule.memory_shape(1, m) != method.rule.memory_shape(1, self.method.m):
            raise ValueError("A new class changes the errors that the rule compares. Use FTest(statistic='pooled').")
        check_fits(method, shapes(method), self._device)

    def add_outputs(self, m: int) -> None:
        wider = {
            name: torch.nn.functional.pad(field, (0, m - self.method.m))
            for name, field in self.state_fields().items()
            if name in (*BY_OUTPUT, *SAVED_CONSTANTS)
        }
        self.method = dataclasses.replace(self.method, m=m)
        self._store(wider)

    def anchor_bias(self, bias: Tensor) -> None:
        state, n = self.state_fields(), self.method.n
        mass = 1 / state["P0"].diagonal(0, 1, 2).mean(-1, True) if "P0" in state else state["theta"].new_zeros(1, 1)
        means = torch.cat([mass, mass.new_zeros(len(mass), n), bias.to(mass).expand(len(mass), -1)], 1)
        self._store({name: means for name in ("means0", "means", "base_means") if name in state})
