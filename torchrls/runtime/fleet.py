"""Takes steps on a module's buffers, with all that must happen around them: ranks, growth and warnings."""

from typing import Any

import torch
from torch import Tensor

from ..backends.dispatch import Engine, Result
from ..backends.jit.driver import LARGEST_BLOCK
from ..backends.kernel.spec import REVIEW
from ..backends.routing import route
from ..backends.short_path import ShortForward, ShortPath
from ..checks.warning import warn
from ..core.delays import DelayLine
from ..core.method import RunOptions
from ..core.review import is_due, review, rounding_shows, window_starves
from ..core.start import after_new_theta, grown
from ..core.state import WARNED, Count, State, gather, one_of_fleet, overwrite
from ..core.stream import Mixture, Step, Stream, check_results_fit
from ..inputs.invalid import refuse_invalid
from ..tensors.contexts import fork_safe, full_precision
from ..tensors.tracing import has_address, has_values, readable
from .fields import Fields
from .messages import SEVERAL_RANKS, SHORT_WINDOW, due, message
from .ranks import join_rows, keep_buffers_local, own_rows, several_ranks

REVIEWED = 2**22  # Entries of P at once.
_BOUND = ("_engine", "_addresses", "_short_update", "_short_run", "_short_routed", "_short_forward")


class Fleet(Fields):
    """The machinery under `RLS` that takes steps. An ensemble drives its candidates by `advance` and `repeat`."""

    run_options: RunOptions
    unreviewed_steps = 0  # The data is not expected to decide θ until after this many.
    _warned: set[object]

    # These hold addresses, so they are dropped when a buffer moves, and are never pickled.
    _engine: Engine | None = None
    _addresses: list[int] | None = None
    _short_update: ShortPath | None = None
    _short_run: ShortPath | None = None
    _short_routed: ShortPath | None = None
    _short_forward: ShortForward | None = None
    _solved: tuple[int, int] | None = None  # θ's address and version when it was last known to fit the factor.

    def _moved(self) -> None:
        super()._moved()
        for name in _BOUND:
            if getattr(self, name) is not None:  # A module's attributes are slow to set.
                setattr(self, name, None)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys((*_BOUND, "_solved"))

    def _bound(self) -> Engine:
        """The engine over the current buffers. It is kept for as long as they stay where they are."""
        if not has_address(self.theta):
            return Engine(self.method, self.state_fields(), self.run_options.backend)
        self._check_intact()
        if self._engine is None or self._addresses != self._where():
            self._check_buffers()
            self._moved()
            with torch.inference_mode(False):
                views = {name: view.detach() for name, view in self.state_fields().items()}
            self._engine, self._addresses = Engine(self.method, views, self.run_options.backend), self._where()
        return self._engine

    def _where(self) -> list[int]:
        return [*map(Tensor.data_ptr, self._buffers.values())]  # type: ignore[arg-type]

    def advance(
        self,
        stream: Stream,
        record: tuple[str, ...] = (),
        index: Tensor | None = None,
        share: int = 1,
        extra: DelayLine | Mixture | None = None,
    ) -> Result:
        """Take checked steps. `index` is as in `route`, and the rest as in `Engine.run`."""
        options, stream, mine = self.run_options, stream.map(Tensor.detach), None
        if not torch.compiler.is_compiling() and several_ranks():
            stream, mine = self._meet_ranks(stream, index)
        if stream.x.numel():
            check_results_fit(self.method, stream, record)
            if options.on_invalid == "raise" and has_values(stream.x):
                refuse_invalid(self.method, stream, lambda i: self._name(i * share if index is None else int(index[i])))
            self._make_room(stream)
        engine = self._bound()
        self._follow_theta(engine.state)
        result = engine.run(stream, record, share, extra) if index is None else route(engine, stream, index)
        self._note_solved()
        if has_address(seal := engine.state["seal"]):
            self._sealed = seal._version
        if readable(self.theta) and stream.x.numel() and (result.flagged or window_starves(self.method, engine.state)):
            self._report(engine.state, index, len(stream.x), stream.x.shape[2])
        if options.on_invalid == "raise" or options.sync:  # A short path would leave their work out.
            return Result(result.step if mine is None else own_rows(result.step, mine), result.flagged)
        return result

    def takes_line(self) -> bool:
        """Whether a kernel will take the steps, with nothing before it that has to see their rows."""
        if self.run_options.on_invalid == "raise" or self.synced or self.method.likelihood is not None:
            return False
        if not has_address(self.theta) or ("ring" in self._buffers and self.get_buffer("ring").shape[-2] > 1):
            return False
        return (engine := self._bound()).kernel_serves() or engine.gpu_serves(1)

    def takes_mixture(self, stream: Stream, share: int) -> bool:
        """Whether the kernel that takes these steps can go on to mix each run of `share` estimators."""
        plain = stream.gamma is None and (stream.elapsed is None or "Q" in self._buffers) and 1 < share <= LARGEST_BLOCK
        plain = plain and stream.x.is_cuda and has_address(stream.x) and stream.x.numel() > 0
        return plain and self._bound().gpu_serves(stream.x.shape[2])

    def repeat(
        self, path: ShortPath, x: Any, y: Any, weight: Any, mask: Any, index: Any = None, share: int = 1
    ) -> Step | None:
        """Take steps by a short path, or return None if it does not serve. It mixes each `share` results into one."""
        if (done := path(self._buffers, x, y, weight, mask, index)) is None:
            return None
        step, flags = done
        news = flags and any(flags >> what & 1 and what not in self._warned for what in WARNED)
        if news or (flags & REVIEW and self._reviews):
            size = max(1, self.method.size // share) if index is None else len(index)
            steps = step.forgetting.numel() // size
            with fork_safe():
                self._report(self.state_fields(), index, steps, step.error.numel() // (steps * size * self.method.m))
        return step

    def _note_solved(self) -> None:
        if self.method.form == "qr" and has_address(theta := self.theta):
            self._solved = theta.data_ptr(), theta._version
            if self._engine is not None:
                self._engine.note_solved()

    def _follow_theta(self, state: State) -> None:
        """θ is solved from the factor, so a value that a user has written to it must reach the factor too."""
        if self.method.form != "qr" or not has_values(theta := self.theta):
            return
        if self._solved != (theta.data_ptr(), theta._version):
            with full_precision(theta):
                overwrite(state, after_new_theta(self.method, state))

    def _make_room(self, stream: Stream) -> None:
        method, needs = self.method, stream.needs(self.method)
        if needs or method.window is not None or method.rule is not None:
            fields = grown(method, self._bound().state, stream.x.shape[2], needs)
            if fields:
                self._store(fields)

    def _meet_ranks(self, stream: Stream, index: Tensor | None) -> tuple[Stream, slice | None]:
        keep_buffers_local(self)
        sync = self.run_options.sync
        if sync and index is not None:
            raise ValueError("sync=True keeps one copy of every estimator on all ranks, so it takes no index.")
        if sync is None:
            self._warn_once("ranks", SEVERAL_RANKS)
        return join_rows(stream, self.method.dtype) if sync else (stream, None)

    def _name(self, flat: int) -> object:
        position = [int(i) for i in torch.unravel_index(torch.tensor(flat), self.method.batch or (1,))]
        return position[0] if len(position) == 1 else tuple(position)

    def _report(self, state: State, index: Tensor | None, steps: int | None, rows: int) -> None:
        """Give the warnings that are due after `steps` steps of `rows` rows. None reviews every estimator."""
        method, fades = self.method, self.method.regularization is not None or "penalty" in state
        if index is not None:
            steps = int(index.unique(return_counts=True)[1].max())
        counts, taken = (state[name] if index is None else state[name][index] for name in ("counts", "steps"))
        for what in due(totals := counts.sum(0).tolist()):
            self._warn_once(what, message(what, method, fades))
        if window_starves(method, state):
            self._warn_once("window", SHORT_WINDOW)
        if not self._reviews:
            return
        cause = None
        if method.default_prior or method.diffuse or totals[Count.GUARDED]:
            ready = taken > self.unreviewed_steps
            which = (ready if steps is None else ready & is_due(taken, steps)).nonzero()[:, 0]
            which = which if index is None else index[which].unique()
            for some in which.split(max(1, REVIEWED // method.n**2)) if len(which) else ():
                part = one_of_fleet(state, int(some)) if len(some) == 1 else gather(state, some)
                with full_precision(self.theta):
                    cause = cause or review(method, part, steps == rows == 1)
        if cause or rounding_shows(method, state, slice(None) if index is None else index):
            self._warn_once("review", message(cause or "rounding", method, fades))

    @property
    def _reviews(self) -> bool:
        return self.method.likelihood is None and self._warned.isdisjoint(("review", Count.WOUND_UP, Count.SINGULAR))

    def _warn_once(self, key: object, text: str) -> None:
        if key not in self._warned:
            self._warned.add(key)
            warn(text)
