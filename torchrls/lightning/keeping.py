"""Keeps estimators whole where Lightning would replace them: by an average, or by rank 0's from a checkpoint."""

from typing import Any

from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel
from torch.utils._pytree import tree_map_only

from ..checks.warning import warn
from ..runtime.ranks import from_all_ranks, several_ranks
from ..runtime.stateful import outermost

BY_RANK = "torchrls_by_rank"  # The key of a checkpoint under which each rank's own states lie.


def share_with_averages(trainer: Any, model: nn.Module) -> None:
    """Weight averaging swaps its copy of the model in and out, and saves it. So the copy shares the estimators."""
    held = (value for callback in trainer.callbacks for value in vars(callback).values())
    for averaged in (value for value in held if isinstance(value, AveragedModel)):
        for path, module in outermost(model).items():
            parent, _, name = path.rpartition(".")
            setattr(averaged.module.get_submodule(parent), name, module)


def save_each_rank(callback: Any, model: nn.Module, checkpoint: dict[str, Any], settled: dict[str, Any]) -> None:
    """Only rank 0's checkpoint is written, so add every rank's state of the callback, and once of the estimators.

    `settled` holds states, by path, to save in place of those that validation has changed for now.
    """
    for name in {"state_dict", "current_model_state"} & checkpoint.keys():
        checkpoint[name].update({f"{path}.{key}": state[key] for path, state in settled.items() for key in state})
    if not several_ranks():
        return
    own = {callback.state_key: tree_map_only(Tensor, Tensor.cpu, callback.state_dict())}
    if BY_RANK not in checkpoint:
        own["modules"] = {path: each.state_dict() for path, each in outermost(model).items() if not each.synced}
        for path, state in own["modules"].items():
            state.update({name: value.cpu() for name, value in (settled.get(path) or state).items()})
        for name in ("state_dict", "current_model_state"):  # Loading these on another rank now needs no warning.
            for metadata in getattr(checkpoint.get(name), "_metadata", {}).values():
                metadata.pop("rank", None)
    gathered = from_all_ranks(own)
    for saved, more in zip(checkpoint.setdefault(BY_RANK, [{} for _ in gathered]), gathered):
        saved |= more


def load_own_rank(callback: Any, trainer: Any, model: nn.Module, checkpoint: dict[str, Any]) -> None:
    """For the hook that comes after the model is loaded, and before the callbacks are handed their states."""
    ranks = checkpoint.get(BY_RANK)
    if ranks is not None and len(ranks) == trainer.world_size:
        own = ranks[trainer.global_rank]
        for path, state in own.pop("modules", {}).items():
            model.get_submodule(path).load_state_dict(state)
        if callback.state_key in own:
            checkpoint["callbacks"][callback.state_key] = own[callback.state_key]
    elif ranks is not None and (paths := list(ranks[0].pop("modules", ()))):
        warn(
            f"Each of {len(ranks)} ranks saved its own {paths}, but there are {trainer.world_size} now, so all start "
            "from rank 0's. Use as many ranks as before, or build the estimators with sync=True."
        )
