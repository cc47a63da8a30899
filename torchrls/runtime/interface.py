"""What a head or a callback can ask of an estimator, without knowing whether it is an ensemble."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..core.method import Method, RunOptions
from ..core.state import State
from ..core.stream import Step
from .checkpoints import Saved
from .ranks import several_ranks


class Estimator(Saved):
    """What `RLS` and `Ensemble` both offer. Members that the reference does not list are for this package alone."""

    if TYPE_CHECKING:  # Each is a buffer or an attribute in one subclass, and a property in the other.

        @property
        def method(self) -> Method: ...
        @property
        def run_options(self) -> RunOptions: ...
        @property
        def theta(self) -> Tensor: ...
        @property
        def bias(self) -> Tensor | None: ...
        @property
        def steps(self) -> Tensor: ...

    def forward(self, x: Any, *, index: Any = None) -> Tensor:
        raise NotImplementedError

    def update(self, x: Any, y: Any, *, weight: Any = None, mask: Any = None) -> Step:
        raise NotImplementedError

    def run(self, x: Any, y: Any, *, weight: Any = None, mask: Any = None) -> Step:
        raise NotImplementedError

    def reset(self, mask: Any = None) -> None:
        raise NotImplementedError

    def leading_fields(self) -> State:
        """All the fields of a lone estimator, or of an ensemble's best candidate."""
        raise NotImplementedError

    def rows_remembered(self) -> float:
        """About how many rows the fit of `leading_fields` rests on."""
        raise NotImplementedError

    def model_fields(self) -> State:
        """The fields that a prediction needs, with one batch axis: `theta`, and `means` if there is an intercept."""
        raise NotImplementedError

    def check_outputs(self, m: int) -> None:
        """Refuse a number of outputs that `add_outputs` cannot reach."""
        raise NotImplementedError

    def add_outputs(self, m: int) -> None:
        """Grow to m outputs. Under least squares, the new ones had a target of zero in every row so far."""
        raise NotImplementedError

    def start_from(self, weight: Tensor, bias: Tensor | None, prior: Tensor | None = None) -> None:
        """Start afresh at a linear layer's function, with a prior on its bias.

        `prior` (n,) holds variances to multiply the P0 that it was built with. The product is saved with the state.
        """
        raise NotImplementedError

    def add_information(self, x: Tensor) -> None:
        """Shrink P as the rows x (B, p, n) would, and leave the function as it is."""
        raise NotImplementedError

    @property
    def synced(self) -> bool:
        return bool(self.run_options.sync) and several_ranks()
