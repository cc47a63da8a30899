"""The keywords that a `**options` stands for, so that an editor can complete them. `RLS` says what each one means."""

from collections.abc import Sequence

import torch
from torch import Tensor
from typing_extensions import TypedDict

from ..center import Center
from ..checks.types import Array, Backend, Covariance, Device, Form, LikelihoodName, OnInvalid, Recorded, Shape
from ..forgetting import Directional, Forgetting, RandomWalk
from ..regularization import Regularization
from ..resetting import Resetting
from ..robust import Huber


class _Method(TypedDict, total=False):
    resetting: Resetting | None
    regularization: Regularization | None
    center: Center | None
    robust: Huber | None
    window: int | None
    form: Form | None
    dtype: torch.dtype


class _Module(_Method, total=False):
    noise: Array | None
    backend: Backend
    on_invalid: OnInvalid
    device: Device


class _Model(TypedDict, total=False):
    bias: bool
    likelihood: LikelihoodName


class InitOptions(_Method, _Model, total=False):
    batch_shape: Shape


class EnsembleOptions(_Module, _Model):
    pass


class HeadOptions(_Module, total=False):
    batch_shape: Shape
    P0: Covariance
    theta0: Array | None
    forgetting: float | Tensor | Forgetting | RandomWalk | Directional
    sync: bool | None


class Options(HeadOptions, _Model):
    pass


class SwapOptions(_Module, _Model, total=False):
    """An ensemble takes lists for `P0` and `forgetting`, and it alone takes a `delay`."""

    batch_shape: Shape
    P0: Covariance
    forgetting: float | Sequence[float] | Tensor | Forgetting | RandomWalk | Directional
    sync: bool | None
    ignore_index: int
    grow: bool
    delay: int


class _Cost(TypedDict, total=False):
    forgetting: Array | None
    regularization: Array | None
    center: Array | None


class QuadraticOptions(_Cost, total=False):
    mask: Array | None


class SampleOptions(_Cost, total=False):
    weight: Array | None
    elapsed: Array | None


class SeriesOptions(SampleOptions, total=False):
    record: Recorded | Sequence[Recorded]


class StepOptions(SampleOptions, QuadraticOptions):
    pass


class UpdateOptions(StepOptions, total=False):
    index: Array | None


class StreamOptions(StepOptions, SeriesOptions):
    pass
