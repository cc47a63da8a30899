"""Keeps estimators right under torch.distributed."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..core.stream import Step, Stream
from ..tensors.tracing import constant_in_graphs


@constant_in_graphs
def several_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def keep_buffers_local(module: nn.Module) -> None:
    """If DDP is running this forward, stop it from broadcasting the module's buffers before the next.

    That spares the traffic of a module that is synced anyway, and protects one that came after the wrapping.
    """
    wrapper = DistributedDataParallel._active_ddp_module
    if wrapper is not None:
        for path, candidate in wrapper.module.named_modules():
            if candidate is module:
                wrapper.parameters_to_ignore.update(name for name, _ in module.named_buffers(path))
                wrapper._assign_modules_buffers()


def join_rows(stream: Stream, dtype: torch.dtype) -> tuple[Stream, slice]:
    """Every rank's rows, in rank order, as rows of the same steps. Also returns where this rank's are."""
    if stream.gamma is not None or stream.linear is not None:
        raise ValueError("sync=True joins rows with a weight each. It takes no weight matrix and no quadratic.")
    x, y = stream.x.detach().to(dtype), stream.y.detach().to(dtype)
    shapes = _gather(torch.tensor(x.shape, device=x.device))
    if any(shape[0] != x.shape[0] for shape in shapes):
        raise ValueError(f"With sync=True all ranks take the same steps, but they have {[int(s[0]) for s in shapes]}.")
    counts, rank, n = [int(shape[2]) for shape in shapes], dist.get_rank(), x.shape[-1]
    weight = torch.ones_like(x[..., :1]) if stream.weight is None else stream.weight.detach().to(dtype)[..., None]
    rows = torch.nn.functional.pad(torch.cat([weight, x, y], -1), (0, 0, 0, max(counts) - counts[rank]))
    rows = torch.cat([part[:, :, :count] for part, count in zip(_gather(rows), counts)], 2)
    joined = stream._replace(x=rows[..., 1 : 1 + n], y=rows[..., 1 + n :], weight=rows[..., 0])
    return joined, slice(sum(counts[:rank]), sum(counts[: rank + 1]))


def own_rows(step: Step, rows: slice) -> Step:
    own, statistics = (
        step._replace(prediction=step.prediction[:, :, rows], error=step.error[:, :, rows]),
        step.statistics,
    )
    if statistics is None:
        return own
    shared, residuals = statistics.split([statistics.shape[2] - step.error.shape[2], step.error.shape[2]], 2)
    return own.having(statistics=torch.cat([shared, residuals[:, :, rows]], 2))


def largest(value: Tensor) -> Tensor:
    return torch.stack(_gather(value)).amax(0)


def from_all_ranks(own: Any) -> list[Any]:
    """Every rank's object, in rank order."""
    gathered = [None] * dist.get_world_size()
    with torch.inference_mode(False):
        dist.all_gather_object(gathered, own)
    return gathered


def _gather(tensor: Tensor) -> list[Tensor]:
    with torch.inference_mode(False):
        own = tensor.clone(memory_format=torch.contiguous_format)
        parts = [torch.empty_like(own) for _ in range(dist.get_world_size())]
        dist.all_gather(parts, own)
    return parts
