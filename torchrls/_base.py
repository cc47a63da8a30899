"""The machinery under `RLS`: its buffers, their flat views for the back ends, growth, loading and warnings."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor

from . import _distributed, _routing, _state
from ._method import Method
from ._module import Stateful
from ._settings import warn
from ._state import CONSTANTS, Count, State
from ._stream import Layout, Step, Stream, refuse_invalid
from ._tensors import has_values, pick, readable
from .backends import Engine
from .backends.fused.direct import Direct, make_direct
from .backends.fused.launch import Binding

SAVED_CONSTANTS = ("theta0", "means0")  # A head takes these from a trained layer, so they are not settings.

MESSAGES = {
    Count.SKIPPED: "Rows with NaN, infinity, an overflow or a bad weight were skipped. diagnostics().skipped counts "
    "them. Use mask to leave steps out on purpose, or on_invalid='raise' to stop at the first.",
    Count.GUARDED: "The wind-up guard held P back along a direction that the data does not excite{or_else}. "
    "diagnostics().guarded counts such steps. Use resetting=ExponentialResetting() to bound P; if this came on the "
    "first rows or on a huge one, use a smaller P0 or form='qr'.",
    Count.STARVED: "The regularization ended before the data had full rank, so a trace of it was kept to leave θ "
    "finite. Fade more slowly, move the cutoff later, or excite every direction.",
}


class Buffered(Stateful):
    _method: Method
    # The short paths that repeat the latest `update` and the latest `run`.
    _direct: Direct | None = None
    _direct_run: Direct | None = None

    def _allocate(
        self, method: Method, constants: State, device: Any, backend: str, on_invalid: str, sync: bool | None
    ) -> None:
        self._method, self._backend, self._on_invalid, self._sync = method, backend, on_invalid, sync
        self._warned: set[object] = set()
        self._built_outputs = method.m
        # Constants are not saved, so a module on the meta device keeps their values here.
        self._constants = {name: value.detach().clone() for name, value in constants.items() if device.type == "meta"}
        self._unbind()
        constants = {name: value.detach().to(device, method.dtype) for name, value in constants.items()}
        self._store(_state.initial(method, constants, _state.shapes(method)) | constants)

    def _unbind(self) -> None:
        self._engine: Engine | None = None
        self._direct = self._direct_run = None
        self._addresses: list[int] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_engine": None, "_direct": None, "_direct_run": None, "_addresses": []}

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        was_meta, before = self._device.type == "meta", dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        self._unbind()
        if was_meta and self._device.type != "meta":
            self._restore_constants(())
        elif not was_meta and self._device.type == "meta":
            self._constants = {name: value for name, value in before.items() if name in CONSTANTS}
        return self

    def _restore_constants(self, keep: tuple[str, ...]) -> None:
        like = self.get_buffer("theta")
        self._store({name: value.to(like) for name, value in self._constants.items() if name not in keep})

    @property
    def _device(self) -> torch.device:
        return self._buffers["theta"].device  # type: ignore[union-attr]

    def _shape(self, name: str, tail: tuple[int, ...]) -> tuple[int, ...]:
        return (*self._method.batch, *(tail[:1] if name == "theta" and self._method.scalar else tail))

    def _store(self, fields: State) -> None:
        """Register flat fields as buffers."""
        for name, value in fields.items():
            if name not in CONSTANTS:
                tail = tuple(value.shape[1:])
                value = value.expand(self._method.size, *tail).reshape(self._shape(name, tail))
            self._put(name, value, name not in CONSTANTS or name in SAVED_CONSTANTS)
        self._unbind()

    def _flat(self) -> State:
        """Views of the buffers with one batch axis."""
        method, state = self._method, {}
        for name, value in self._buffers.items():
            assert value is not None
            tail = (method.n, method.m) if name == "theta" else value.shape[len(method.batch) :]
            state[name] = value if name in CONSTANTS else value.view(method.size, *tail)
        return state

    def _model(self) -> State:
        """The few of those views that a prediction needs."""
        method, buffers = self._method, self._buffers
        state = {"theta": buffers["theta"].view(method.size, method.n, method.m)}  # type: ignore[union-attr]
        if method.bias:
            state["means"] = buffers["means"].view(method.size, 1 + method.n + method.m)  # type: ignore[union-attr]
        return state

    def _bound(self) -> Engine:
        """The engine over the current buffers. It is kept for as long as they stay where they are."""
        if not has_values(self._buffers["theta"]):  # type: ignore[arg-type]
            return Engine(self._method, self._flat(), self._backend)
        if self._engine is None or self._addresses != self._where():
            self._check_buffers()
            with torch.inference_mode(False):
                self._engine = Engine(
                    self._method, {name: view.detach() for name, view in self._flat().items()}, self._backend
                )
            self._addresses, self._direct, self._direct_run = self._where(), None, None
        return self._engine

    def _where(self) -> list[int]:
        return [*map(Tensor.data_ptr, self._buffers.values())]  # type: ignore[arg-type]

    def _check_buffers(self) -> None:
        """Kernels trust the buffers' layout, and a user or a wrapper may have assigned new ones."""
        shapes = self._accept(dict(self.named_buffers(recurse=False, remove_duplicate=False)))
        for name, value in list(self.named_buffers(recurse=False)):
            dtype = torch.int64 if name in _state.INTEGERS else self._method.dtype
            if (value.dtype, value.device, tuple(value.shape)) != (dtype, self._device, shapes.get(name, value.shape)):
                raise ValueError(
                    f"The buffer {name!r} was replaced by a {value.dtype} tensor of shape {tuple(value.shape)} on "
                    f"{value.device}, which does not fit this estimator. Change it in place with copy_."
                )
            if not value.is_contiguous() or value.is_inference():
                self._put(name, value, name not in self._non_persistent_buffers_set)

    def _accept(self, saved: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
        method = self._with_outputs(saved)
        batch, fields = len(method.batch), _state.shapes(method)
        fields |= {name: tail for name, tail in _state.late_shapes(method).items() if name in saved}
        # These grow with the rows in a step.
        if "ring" in fields and "ring" in saved and saved["ring"].ndim == batch + 3:
            fields["ring"] = (fields["ring"][0], saved["ring"].shape[-2], fields["ring"][2])
        if "memory" in fields and "memory" in saved and saved["memory"].shape[batch:] != fields["memory"]:
            rows = max(1, saved["memory"].shape[-1] // method.m)
            sized = (
                _state.shapes(method, rows) if "sums" in fields else {"memory": tuple(saved["memory"].shape[batch:])}
            )
            fields |= {name: sized[name] for name in ("memory", "sums") if name in sized}
        shapes = {name: self._shape(name, tail) for name, tail in fields.items()}
        for name, tail in (("theta0", (method.n, method.m)), ("means0", (1 + method.n + method.m,))):
            if name in self._buffers:
                shapes[name] = (1 if name in saved and saved[name].shape[:1] == (1,) else method.size, *tail)
        return shapes

    def _with_outputs(self, saved: dict[str, Tensor]) -> Method:
        """A head that has met new classes has more outputs than it was built with."""
        grown = not self._method.scalar and "theta" in saved and saved["theta"].ndim > 0
        return (
            dataclasses.replace(self._method, m=max(self._built_outputs, saved["theta"].shape[-1]))
            if grown
            else self._method
        )

    def _loaded(self) -> None:
        self._method = self._with_outputs(dict(self.named_buffers(recurse=False)))
        if self.get_buffer("rate").device != self._device:
            self._restore_constants(SAVED_CONSTANTS)
        self._unbind()

    def _check_outputs(self, m: int) -> None:
        method = dataclasses.replace(self._method, m=m)
        if method.rule is not None and method.rule.memory_shape(1, m) != method.rule.memory_shape(1, self._method.m):
            raise ValueError("A new class changes the errors that the rule compares. Use FTest(statistic='pooled').")
        _state.check_fits(method, _state.shapes(method), self._device)

    def _add_outputs(self, m: int) -> None:
        """Add outputs whose targets were zero in every row so far."""
        wider = {
            name: torch.nn.functional.pad(field, (0, m - self._method.m))
            for name, field in self._flat().items()
            if name in (*_state.BY_OUTPUT, *SAVED_CONSTANTS)
        }
        self._method = dataclasses.replace(self._method, m=m)
        self._store(wider)

    def _anchor_bias(self, bias: Tensor) -> None:
        """Start the intercept at `bias`, with a prior: a row at x = 0 whose weight is 1 over P0's mean variance."""
        state, n = self._flat(), self._method.n
        mass = 1 / state["P0"].diagonal(0, 1, 2).mean(-1, True) if "P0" in state else state["theta"].new_zeros(1, 1)
        means = torch.cat([mass, mass.new_zeros(len(mass), n), bias.to(mass).expand(len(mass), -1)], 1)
        self._store({name: means for name in ("means0", "means", "base_means") if name in state})

    def _overwrite(self, fields: State, where: Tensor | None) -> None:
        state = self._flat()
        with torch.no_grad():
            for name, value in fields.items():
                value = value.expand_as(state[name])
                state[name].copy_(value if where is None else pick(where.reshape(-1), value, state[name]))

    def _advance(
        self, stream: Stream, record: tuple[str, ...] = (), index: Tensor | None = None, share: int = 1
    ) -> Step:
        """Take checked steps."""
        method, mine = self._method, None
        stream = stream.map(Tensor.detach)
        if not torch.compiler.is_compiling() and _distributed.several_ranks():
            stream, mine = self._meet_ranks(stream, index)
        if stream.x.numel():
            if self._on_invalid == "raise" and has_values(stream.x):
                refuse_invalid(method, stream, lambda i: self._name(i * share if index is None else int(index[i])))
            needs = stream.needs(method)
            if needs or method.window is not None or method.rule is not None:
                grown = _state.grown(method, self._bound().state, stream.x.shape[2], needs)
                if grown:
                    self._store(grown)
        engine = self._bound()
        step, flagged = engine.run(stream, record, share) if index is None else _routing.route(engine, stream, index)
        if flagged and readable(engine.state["counts"]):
            self._report(engine.state["counts"] if index is None else engine.state["counts"][index])
        return step if mine is None else _distributed.own_rows(step, mine)

    def _repeatable(self, stream: Stream) -> Binding | None:
        """The kernels that a short path can call for steps like these, if nothing else has to be done around them."""
        if self._on_invalid == "raise" or self._sync or not (engine := self._bound()).repeats(stream):
            return None
        return engine.binding

    def _short_path(self, stream: Stream, layout: Layout) -> Direct | None:
        binding = self._repeatable(stream)
        return None if binding is None else make_direct(binding, layout)

    def _reported(self, step: Step, flags: int) -> Step:
        """`step`, after any first warning that a kernel's flags call for."""
        if any(flags >> what & 1 and what not in self._warned for what in MESSAGES):
            self._report(self._flat()["counts"])
        return step

    def _meet_ranks(self, stream: Stream, index: Tensor | None) -> tuple[Stream, slice | None]:
        _distributed.keep_buffers_local(self)
        if self._sync and index is not None:
            raise ValueError("sync=True keeps one copy of every estimator on all ranks, so it takes no index.")
        if self._sync:
            return _distributed.join_rows(stream, self._method.dtype)
        if self._sync is None:
            self._warn_once(
                "ranks",
                "This estimator is updated in one of several ranks, and learns only that rank's rows. Pass sync=True "
                "to have every rank absorb them all, or sync=False if the ranks should differ. DDP overwrites the "
                "buffers of a module that its forward never calls.",
            )
        return stream, None

    def _name(self, flat: int) -> object:
        position = [int(i) for i in torch.unravel_index(torch.tensor(flat), self._method.batch or (1,))]
        return position[0] if len(position) == 1 else tuple(position)

    def _report(self, counts: Tensor) -> None:
        for what, happened in zip(MESSAGES, counts[:, : len(MESSAGES)].any(0).tolist()):
            if happened:
                fades = self._method.regularization is not None or "penalty" in self._buffers
                cause = ", where the regularization has faded before the data had full rank" * fades
                self._warn_once(what, MESSAGES[what].format(or_else=cause))

    def _warn_once(self, key: object, message: str) -> None:
        if key not in self._warned:
            self._warned.add(key)
            warn(message)
