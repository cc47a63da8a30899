"""How an ensemble weighs and mixes its candidates, in torch or by a kernel.

A candidate's weight goes as (least loss / its loss)^SHARPNESS, which no choice of units can change.
"""

import torch
from torch import Tensor

from ..core.stream import Layout, Step
from ..tensors.tracing import readable
from .binding import Binding, address, available
from .jit import threads
from .jit.program import Style
from .jit.threads import Launch
from .kernel.spec import Feed
from .short_path import ShortPath, checked

MEMORY = 0.99  # The discount on a loss at each step.
SHARPNESS = 32  # A power of two.
TINY = 1e-30  # Keeps the weights equal while every loss is zero.


def weights(loss: Tensor) -> Tensor:
    merit = ((loss.amin(-1, True) + TINY) / (loss + TINY)) ** SHARPNESS
    return merit / merit.sum(-1, True)


def mix(
    loss: Tensor, rates: Tensor, each: Step, counted: Tensor | None, largest: float, kernel: bool
) -> tuple[Tensor, Tensor]:
    """Mix the `rates` (K,) and the predictions of `each` of B × K candidates, then add their errors to `loss` (B, K).

    `counted` (T, B, e) weighs the errors. A step whose errors are all zero or out of range leaves the losses alone.
    """
    steps, size, entries = len(each.error), len(loss), each.error.shape[2:].numel()
    predictions, errors = (field.reshape(steps, *loss.shape, entries) for field in (each.prediction, each.error))
    mixed, rate = predictions.new_empty(steps, size, entries), predictions.new_empty(steps, size)
    if kernel and readable(loss) and predictions.numel() and available():
        inputs = [None if part is None else part.to(loss.dtype).contiguous() for part in (predictions, errors, counted)]
        launcher(loss, rates, steps, entries, largest)(*map(address, (*inputs, None, mixed, None, rate)))
        return mixed, rate
    for time in range(steps):
        shares = weights(loss)
        mixed[time], rate[time] = (shares[..., None] * predictions[time]).sum(1), (shares * rates).sum(1)
        squares = errors[time].square()
        added = (squares if counted is None else squares * counted[time, :, None]).sum(-1)
        total = added.sum(-1, True)
        loss.copy_(torch.where((total > 0) & (total < largest), MEMORY * loss + added, loss))
    return mixed, rate


def launcher(loss: Tensor, rates: Tensor, steps: int, entries: int, largest: float) -> Launch:
    """`mix` as a kernel, which takes the addresses in `mixer.ARGUMENTS` from `predictions` on."""
    from .jit import compiler, cpu
    from .kernel import mixer

    (size, count), bits, one, names = loss.shape, 8 * loss.itemsize, entries == 1, len(mixer.ARGUMENTS)
    lanes, spec = cpu.host().lanes(size, bits), mixer.MixSpec(count, one, largest, MEMORY, SHARPNESS, TINY)
    style = Style(lanes, bits, 32 * one, long_loops=lanes == 1 and not one)
    kernel = compiler.compiled(mixer.PROGRAM, spec, style, cpu.host())
    sizes, work = (steps, size, entries, loss.data_ptr(), rates.data_ptr()), steps * size * count * (entries + 8) * 4
    return threads.launcher(kernel, sizes, names, names, -(-size // lanes), work)


def mixing_path(binding: Binding, layout: Layout, loss: Tensor, rows: int) -> ShortPath:
    """The short path for one step of the candidates and of their mix, with no weight or mask."""
    method, entries = binding.method, rows * binding.method.m
    learn = binding.launcher(1, rows, Feed(share=loss.shape[1]))
    blend = launcher(loss, binding.state["rate"], 1, entries, method.limits.largest)
    results = loss.new_empty(2, loss.numel() * entries)
    predictions, errors = map(address, results)

    def launch(x: int, y: int, mixed: int, error: int, rate: int, *_: int) -> int:
        flags = learn(x, y, predictions, errors, 0, 0, 0, 0)
        blend(predictions, errors, 0, y, mixed, error, rate)
        return flags

    launch.memory = results, loss  # type: ignore[attr-defined]  # What the addresses point to.
    return checked(binding, layout, launch, False)
