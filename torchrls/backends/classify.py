"""A classifier's rows, linearised in order and absorbed a block at a time. `likelihood.py` has the maths."""

import torch
from torch import Tensor

from ..core.forms import Fit
from ..core.method import Method
from ..core.rows import Means, Rows, centre, predict
from ..core.state import State
from .calls import address
from .jit import threads
from .jit.program import Style

BLOCK = 256  # Rows. Linearising a block takes the cube of this.


def absorb(method: Method, fit: Fit, rows: Rows, left: Tensor, kernels: bool, new: State) -> Tensor:
    """Take `rows` into `fit`, move any means in `new` past them, and return the energy that they add.

    `left` counts the rows of the warm-up that are still to come.
    """
    assert method.likelihood is not None
    n, theta, energy = method.n, fit.theta, torch.zeros_like(fit.theta[..., 0])
    for block, (values, weight) in enumerate(zip(rows.values.split(BLOCK, 1), rows.weight.split(BLOCK, 1))):
        x, y, theta = values[..., :n], values[..., n:], fit.fields()["theta"] if block else theta
        means = new.get("means")
        mean = None if means is None else Means.of(means[:, None], n)
        gram = fit.gram(x) if mean is None else fit.gram(x - mean.x) + 1 / mean.mass
        given = gram, predict(x, theta, means), y, weight, left[:, None]
        left = (left - (weight > 0).sum(1)).clamp(min=0)
        targets, weight = _compiled(method, *given) if kernels else method.likelihood.in_order(*given)
        working = Rows(torch.cat([x, targets], -1), weight)
        if means is not None:
            working, _, after = centre(working, means, new.get("means_low"))
            new |= after
        energy = energy + working.energy(n)
        fit.add(working)
    return energy


def _compiled(method: Method, *given: Tensor) -> tuple[Tensor, Tensor]:
    """`Likelihood.in_order` as a kernel, which overwrites copies of its arguments."""
    from .jit import compiler, cpu, cuda
    from .kernel.likelihood import PROGRAM, BlockSpec

    gram, _, y, weight, _ = copies = [tensor.clone(memory_format=torch.contiguous_format) for tensor in given]
    spec, bits = BlockSpec(type(method.likelihood).__name__, method.m, method.limits.eps), 8 * gram.itemsize
    (size, rows), names = weight.shape, len(PROGRAM.arguments)
    if gram.is_cpu:
        kernel = compiler.compiled(PROGRAM, spec, Style(1, bits, 4, in_place=True), cpu.host())
        threads.launcher(kernel, (size, rows), names, names, size, gram.numel() * (rows + method.m))(
            *map(address, copies)
        )
    else:
        module = compiler.compiled(PROGRAM, spec, Style(1, bits, 4), cuda.target())
        module.launch(gram, (size, rows, *map(address, copies)), (), size)
    return y, weight
