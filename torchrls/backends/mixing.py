"""Mixes an ensemble's candidates, in torch or by a kernel."""

import torch
from torch import Tensor

from ..core.method import Method
from ..core.stream import Layout, Mixture, Step, Stream
from ..core.weighing import weights
from ..tensors.linalg import diagonal
from ..tensors.tracing import readable
from .binding import Binding, available
from .calls import address
from .jit import threads
from .jit.program import Effort, Style
from .jit.threads import Launch
from .kernel.spec import Feed, MixSpec
from .short_path import ShortPath, checked


def mix(method: Method, stream: Stream, each: Step, rates: Tensor, into: Mixture, kernel: bool) -> None:
    """Mix the `rates` (K,) and the predictions of `each` of B × K candidates, then score their errors."""
    (steps, size, rows, m), (weighing, loss, scales, layer, bias) = stream.y.shape, into[:5]
    weight = stream.weight if stream.gamma is None else diagonal(stream.gamma)
    if kernel and readable(loss) and stream.y.numel() and available():
        given = None if layer is None else stream.x, stream.y, each.prediction, each.error, weight, stream.mask
        inputs = [None if part is None else part.contiguous() for part in given]
        _launcher(method, into, rates, steps, rows)(*map(address, (*inputs, *into[5:])))
        return
    shape = steps, size, weighing.candidates, rows, m
    predictions, errors = each.prediction.reshape(shape), each.error.reshape(shape)
    if layer is not None:
        frozen = stream.x @ layer if bias is None else stream.x @ layer + bias
        error = torch.where(frozen.isfinite(), stream.y - method.expected(frozen), 0).nan_to_num(0, 0, 0)
        predictions, errors = torch.cat([predictions, frozen[:, :, None]], 2), torch.cat([errors, error[:, :, None]], 2)
        rates = torch.nn.functional.pad(rates, (0, 1), value=1)
    counted = torch.ones_like(stream.y[..., 0]) if weight is None else weight.nan_to_num(0, 0, 0).clamp(min=0)
    counted = counted if stream.mask is None else counted * stream.mask[..., None]
    for time in range(steps):
        into.mixed[time] = (weighing.shares(loss, scales, predictions[time]) * predictions[time]).sum(1)
        into.mixed_rate[time] = (weights(loss) * rates).sum(1)
        for field, value in zip((loss, scales), weighing.scored(loss, scales, errors[time], counted[time])):
            field.copy_(value)
    into.mixed_error.copy_((stream.y - into.mixed).nan_to_num(0, 0, 0))


def _launcher(method: Method, mixture: Mixture, rates: Tensor, steps: int, rows: int) -> Launch:
    """`mix` as a kernel, which takes the addresses in `mixer.ARGUMENTS` from `x` on."""
    from .jit import compiler, cpu
    from .kernel import mixer

    (size, count), bits, names = mixture.loss.shape, 8 * method.dtype.itemsize, len(mixer.ARGUMENTS)
    lanes, spec = cpu.host().lanes(size, bits), MixSpec.of(mixture.weighing, method, rows == 1)
    effort = Effort.UNROLLING if lanes == 1 and method.m > 5 else Effort.USUAL
    style = Style(lanes, bits, 32 if method.m == 1 else 1, effort=effort)
    kernel = compiler.compiled(mixer.PROGRAM, spec, style, cpu.host())
    sizes = steps, size, rows, *map(address, (rates, *mixture[1:5]))
    work = steps * size * ((count * 4 + spec.n) * rows * method.m + 32 * count)
    return threads.launcher(kernel, sizes, names, names, -(-size // lanes), work)


def mixing_path(binding: Binding, layout: Layout, mixture: Mixture, rows: int) -> ShortPath:
    """The short path for one step of the candidates and of their mix, with no weight or mask."""
    learn = binding.launcher(1, rows, Feed(share=mixture.weighing.candidates))
    blend = _launcher(binding.method, mixture, binding.state["rate"], 1, rows)
    results = mixture.loss.new_empty(2, binding.size * rows * binding.method.m)
    predictions, errors = map(address, results)

    def launch(x: int, y: int, mixed: int, error: int, rate: int, *_: int) -> int:
        flags = learn(x, y, predictions, errors, 0, 0, 0, 0)
        blend(x, y, predictions, errors, 0, 0, mixed, error, rate)
        return flags

    launch.memory = results, mixture[:5]  # type: ignore[attr-defined]  # What the addresses point to.
    return checked(binding, layout, launch, False)
