"""A state held as a module's buffers, in the user's batch shape."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..core.capacity import check_fits
from ..core.method import Method
from ..core.seal import first_is_whole, is_whole, seal_of
from ..core.start import after_warm_start, as_rate, first_state, initial, prior_constants
from ..core.state import (
    BY_OUTPUT,
    CONSTANTS,
    INTEGERS,
    SQUARE,
    Count,
    Gauge,
    State,
    late_shapes,
    overwrite,
    shapes,
    widened,
)
from ..forgetting import Directional, Forgetting, RandomWalk
from ..resetting import CyclicResetting
from ..tensors.compact import diagonal_of, fill, is_compact
from ..tensors.contexts import full_precision
from ..tensors.devices import where_float64_is
from ..tensors.tracing import has_values
from .interface import Estimator
from .messages import DAMAGED, RECAST
from .migrations import is_format_1, migrated

SAVED_CONSTANTS = ("theta0", "means0", "variances", "rate")  # A trained layer gives three, and λ can be assigned.
WARM_ROWS = 4096  # Absorbed at once by a warm start.


class Fields(Estimator):
    """The machinery under `RLS` that holds, moves, grows and loads its fields."""

    method: Method
    gauges: Tensor
    _sealed: int | None = None  # The seal's version when it was last known to be whole.

    def _allocate(self, method: Method, constants: State, device: torch.device) -> None:
        self.method, self._built_outputs = method, method.m
        constants = {name: value.detach() for name, value in constants.items()}
        # Constants are not saved, so a module on the meta device keeps their values here.
        self._constants = {name: value.clone() for name, value in constants.items() if device.type == "meta"}
        self._built_rate = constants["rate"].clone()
        self._store(first_state(method, constants, device, compact=True))

    @property
    def rate(self) -> Tensor:
        """The buffer. On the meta device it has its saved shape, which `from_pretrained` checks it against."""
        if (rate := self._buffers.get("rate")) is None:
            raise AttributeError("rate")
        return self._saved_rate() if rate.is_meta else rate

    def _saved_rate(self) -> Tensor:
        """λ is saved for each estimator, like the fields, so that a saved fleet can be cut into shards."""
        return self.own_buffers()["rate"].expand(self.method.size).reshape(self.method.batch).clone()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._check_intact()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "rate"] = self._saved_rate()

    def _late_fields(self) -> list[str]:
        return sorted(self._buffers.keys() & late_shapes(self.method).keys() - shapes(self.method).keys())

    def _as_buffers(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        seal = saved.get("seal")
        if seal is not None and seal.dtype == self.method.dtype and has_values(seal) and not is_whole(seal):
            raise RuntimeError(DAMAGED.format("The saved state"))
        if is_format_1(saved):
            saved = saved | {"rate": self._built_rate.to(saved["theta"])}
        elif "rate" in saved and saved["rate"].shape == self.method.batch:
            rate = saved["rate"].flatten()
            shared = len(self._built_rate) == 1 and has_values(rate) and (rate == rate[:1]).all()
            saved = saved | {"rate": rate[:1] if shared else rate}
        return saved | migrated(self._with_outputs(saved), saved)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if is_format_1(buffers := self.own_buffers()):
            self._built_rate = buffers["rate"].clone()
            self._non_persistent_buffers_set.discard("rate")
        for name, value in migrated(self.method, buffers).items():
            self._put(name, value)

    def _check_intact(self) -> None:
        """Refuse a state that something else has cast or averaged. Off the CPU, it is read only after such a write."""
        seal, dtype = self._buffers["seal"], self.method.dtype
        assert seal is not None
        if seal.dtype != dtype:
            raise RuntimeError(RECAST.format(dtype, seal.dtype))
        if not has_values(seal) or not self.method.size:
            return
        version = None if seal.is_inference() else seal._version
        if version is None or version != self._sealed:
            whole = is_whole(seal)
        else:  # A write through `.data` leaves the version as it was. On the CPU, the first estimator would show it.
            whole = not seal.is_cpu or first_is_whole(seal)()
        if not whole:
            raise RuntimeError(DAMAGED.format("This estimator's state"))
        if version != self._sealed:
            self._sealed = version

    def __setattr__(self, name: str, value: Any) -> None:
        replica = "_is_replica" in self.__dict__
        if name in ("theta", "P") and self.method.window is not None and not replica and not self.theta.is_meta:
            raise AttributeError(
                f"A window works {name} out from its rows. Start it from theta0, or use reset_covariance."
            )
        super().__setattr__(name, value)

    def _set_forgetting(self, value: Any) -> None:
        method, state = self.method, self.state_fields()
        if not (method.rule is method.drift is None) or isinstance(value, (Forgetting, RandomWalk, Directional)):
            raise AttributeError("Only a constant λ can be assigned, in place of another. Build a new estimator.")
        rate = as_rate(method, value).detach().to(self.theta)
        if isinstance(method.resetting, CyclicResetting):  # Its bounds assume one λ, so they start afresh.
            squares = state["reset_rows"].square()
            most = state["rate"] ** -method.n * (squares[:, 0] if is_compact(squares) else squares.sum(2)).amax(1)
            state["gauges"][:, Gauge.PEAK] += most
            state["counts"][:, Count.RESET_AT] = state["steps"]
        self._store({"rate": rate.expand(max(len(rate), len(state["rate"])))})

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        was_meta, before = self._device.type == "meta", self.own_buffers()
        super()._apply(fn, recurse)
        if was_meta and self._device.type != "meta":
            self._restore_constants(())
            self._store({"seal": seal_of(torch.zeros_like(self.steps).flatten(), self.method.dtype)})
        elif not was_meta and self._device.type == "meta":
            self._constants = {name: value for name, value in before.items() if name in CONSTANTS}
        return self

    def _restore_constants(self, keep: tuple[str, ...]) -> None:
        known = {name: value for name, value in self._constants.items() if not (name in keep or value.is_meta)}
        self._store({name: value.to(self.theta) for name, value in known.items()})

    def _shape(self, name: str, tail: tuple[int, ...]) -> tuple[int, ...]:
        return (*self.method.batch, *(tail[:1] if name == "theta" and self.method.scalar else tail))

    def _store(self, fields: State) -> None:
        """Register flat fields as buffers."""
        for name, value in fields.items():
            if name in SQUARE and is_compact(value):
                n, own = self.method.n, self._buffers.get(name)
                if own is None or own.device != value.device:
                    self._put(name, value.new_zeros(()).expand(self._shape(name, (n, n))))
                fill(self.get_buffer(name).view(-1, n, n), value)
                continue
            if name not in CONSTANTS:
                tail = tuple(value.shape[1:])
                value = value.expand(self.method.size, *tail).reshape(self._shape(name, tail))
            self._put(name, value, name not in CONSTANTS or name in SAVED_CONSTANTS)

    def state_fields(self) -> State:
        """Views of the buffers with one batch axis."""
        self._check_intact()
        method, state = self.method, {}
        for name, value in self.own_buffers().items():
            tail = (method.n, method.m) if name == "theta" else value.shape[len(method.batch) :]
            state[name] = value if name in CONSTANTS else value.view(method.size, *tail)
        return state

    def leading_fields(self) -> State:
        return self.state_fields()

    def rows_remembered(self) -> float:
        return self.gauges.tolist()[Gauge.DEGREES] + self.method.n

    def model_fields(self) -> State:
        self._check_intact()
        method, buffers = self.method, self._buffers
        state = {"theta": buffers["theta"].view(method.size, method.n, method.m)}  # type: ignore[union-attr]
        if method.bias:
            state["means"] = buffers["means"].view(method.size, 1 + method.n + method.m)  # type: ignore[union-attr]
        return state

    def _check_buffers(self) -> None:
        """Kernels trust the buffers' layout, and a user or a wrapper may have assigned new ones."""
        wanted = self._accept(self.own_buffers())
        for name, value in self.own_buffers().items():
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
        for name, tail in zip(SAVED_CONSTANTS, ((method.n, method.m), (1 + method.n + method.m,), (method.n,), ())):
            if name in self._buffers:
                wanted[name] = (1 if name in saved and saved[name].shape[:1] == (1,) else method.size, *tail)
        return wanted

    def _with_outputs(self, saved: dict[str, Tensor]) -> Method:
        """A head that has met new classes has more outputs than it was built with."""
        if self.method.scalar or "theta" not in saved or saved["theta"].ndim == 0:
            return self.method
        return dataclasses.replace(self.method, m=max(self._built_outputs, saved["theta"].shape[-1]))

    def _loaded(self) -> None:
        self.method = self._with_outputs(self.own_buffers())
        if self.get_buffer("prior").device != self._device:
            self._restore_constants(SAVED_CONSTANTS)
        if "variances" in self._buffers:
            self._derive_prior()

    def check_outputs(self, m: int) -> None:
        method = dataclasses.replace(self.method, m=m)
        if method.rule is not None and method.rule.memory_shape(1, m) != method.rule.memory_shape(1, self.method.m):
            raise ValueError("A new class changes the errors that the rule compares. Use FTest(statistic='pooled').")
        if "sigma" in self._buffers and self.get_buffer("sigma").shape[1] > 1:
            raise ValueError("A new class has no noise of its own. Give noise as one number.")
        check_fits(method, shapes(method), self._device)

    def add_outputs(self, m: int) -> None:
        state = self.state_fields()
        wider = {name: widened(self.method, state[name], m) for name in BY_OUTPUT if name in state}
        self.method = dataclasses.replace(self.method, m=m)
        self._store(wider)

    def start_from(self, weight: Tensor, bias: Tensor | None, prior: Tensor | None = None) -> None:
        """Here `prior` replaces P0, and may have a row for each estimator."""
        self.method = method = dataclasses.replace(self.method, m=len(weight))
        weight, bias = where_float64_is(weight), None if bias is None else where_float64_is(bias)
        if prior is not None:
            self._settings["P0"] += " times the prior from a layer" * ("variances" not in self._buffers)
            self._store({"variances": prior.reshape(-1, method.n).to(self.theta)})
            self._derive_prior()
        old, start = self.own_buffers(), {"theta0": weight.mT[None].to(self.theta)}
        if method.bias:
            mass = 1 / diagonal_of(old["P0"]).mean(-1, True) if "P0" in old else self.theta.new_zeros(1, 1)
            mass = mass if method.likelihood is None else old["means0"][:, :1]
            value = mass.new_zeros(method.m) if bias is None else bias.to(mass)
            start["means0"] = torch.cat([mass, mass.new_zeros(len(mass), method.n), value.expand(len(mass), -1)], 1)
        self._store(start)
        self.start_afresh()

    def start_afresh(self) -> None:
        constants = {name: value for name, value in self.own_buffers().items() if name in CONSTANTS}
        self._store(initial(self.method, constants, shapes(self.method)))
        self.reset()

    def _derive_prior(self) -> None:
        constants = prior_constants(self.method, self.get_buffer("variances")[:, None])
        self._store({name: value.to(self.theta) for name, value in constants.items()})

    def add_information(self, x: Tensor) -> None:
        state = warmed = self.state_fields()
        with full_precision(self.theta):
            for rows in x.split(WARM_ROWS, 1):
                warmed = warmed | after_warm_start(self.method, warmed, rows.to(self.method.dtype))
        changed = {name: field for name, field in warmed.items() if field is not state[name]}
        if has_values(x) and not all(field.isfinite().all() for field in changed.values()):
            raise ValueError("These features are too large beside P0 for P to hold. Use a smaller P0, or form='qr'.")
        overwrite(state, changed)
