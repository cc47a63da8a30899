"""Mixes an ensemble's candidates, in torch or by a kernel."""

import torch
from torch import Tensor

from ..core.method import Method
from ..core.stream import Layout, Mixture, Step, Stream
from ..core.weighing import MEMORY, weights
from ..tensors.linalg import diagonal
from ..tensors.tracing import readable
from .binding import Binding, available
from .calls import address
from .jit import threads
from .jit.program import Style
from .jit.threads import Launch
from .kernel.spec import Feed, MixSpec
from .short_path import ShortPath, checked


def mix(method: Method, stream: Stream, each: Step, rates: Tensor, into: Mixture, kernel: bool) -> None:
    """Mix the `rates` (K,) and the predictions of `each` of B × K candidates, then add their errors to the losses.

    A step whose errors are all zero or out of range leaves the losses alone.
    """
    (steps, _, rows, m), loss = stream.y.shape, into.loss
    weight = stream.weight if stream.gamma is None else diagonal(stream.gamma)
    if kernel and readable(loss) and stream.y.numel() and available():
        given = each.prediction, each.error, weight, stream.mask, stream.y
        inputs = [None if part is None else part.contiguous() for part in given]
        launcher(method, loss, rates, steps, rows)(*map(address, (*inputs, *into[1:])))
        return
    predictions, errors = (field.reshape(steps, *loss.shape, rows, m) for field in (each.prediction, each.error))
    counted = torch.ones_like(stream.y[..., 0]) if weight is None else weight.nan_to_num(0, 0, 0).clamp(min=0)
    counted = counted if stream.mask is None else counted * stream.mask[..., None]
    for time in range(steps):
        shares = weights(loss)
        into.mixed[time] = (shares[..., None, None] * predictions[time]).sum(1)
        into.mixed_rate[time] = (shares * rates).sum(1)
        added = (errors[time].square() * counted[time, :, None, :, None]).sum((2, 3))
        total = added.sum(-1, True)
        loss.copy_(torch.where((total > 0) & (total < method.limits.largest), MEMORY * loss + added, loss))
    into.mixed_error.copy_((stream.y - into.mixed).nan_to_num(0, 0, 0))


def launcher(method: Method, loss: Tensor, rates: Tensor, steps: int, rows: int) -> Launch:
    """`mix` as a kernel, which takes the addresses in `mixer.ARGUMENTS` from `prediction` on."""
    from .jit import compiler, cpu
    from .kernel import mixer

    (size, count), bits, entries, names = loss.shape, 8 * loss.itemsize, rows * method.m, len(mixer.ARGUMENTS)
    lanes, spec = cpu.host().lanes(size, bits), MixSpec(count, method.m, rows == 1, method.limits.largest)
    style = Style(lanes, bits, 32 * (entries == 1), long_loops=lanes == 1 and entries > 1)
    kernel = compiler.compiled(mixer.PROGRAM, spec, style, cpu.host())
    sizes, work = (steps, size, rows, loss.data_ptr(), rates.data_ptr()), steps * size * count * (entries + 8) * 4
    return threads.launcher(kernel, sizes, names, names, -(-size // lanes), work)


def mixing_path(binding: Binding, layout: Layout, loss: Tensor, rows: int) -> ShortPath:
    """The short path for one step of the candidates and of their mix, with no weight or mask."""
    learn = binding.launcher(1, rows, Feed(share=loss.shape[1]))
    blend = launcher(binding.method, loss, binding.state["rate"], 1, rows)
    results = loss.new_empty(2, loss.numel() * rows * binding.method.m)
    predictions, errors = map(address, results)

    def launch(x: int, y: int, mixed: int, error: int, rate: int, *_: int) -> int:
        flags = learn(x, y, predictions, errors, 0, 0, 0, 0)
        blend(predictions, errors, 0, 0, y, mixed, error, rate)
        return flags

    launch.memory = results, loss  # type: ignore[attr-defined]  # What the addresses point to.
    return checked(binding, layout, launch, False)
