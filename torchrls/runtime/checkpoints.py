"""A state is saved with its settings, and loads only where it belongs."""

import json
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..checks.warning import warn
from .messages import ANOTHER_RANK
from .migrations import FORMAT_VERSION
from .piecemeal import Piecemeal
from .ranks import several_ranks


def _own(state_dict: Any, prefix: str) -> dict[str, Tensor]:
    """The entries of the module at `prefix`, and not of its submodules."""
    under = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
    return {name: value for name, value in under.items() if "." not in name}


class Saved(Piecemeal):
    """Subclasses say in `_accept` which saved shapes they can take."""

    @property
    def format_version(self) -> Tensor:
        return torch.tensor(FORMAT_VERSION)

    @property
    def settings(self) -> Tensor:
        """As JSON. It names any late fields, so that a loader that reads only the keys it expects cannot drop one."""
        late = self._late_fields()
        text = json.dumps(self._settings | ({"late": late} if late else {}))
        return torch.tensor(list(text.encode()), dtype=torch.uint8)

    def _late_fields(self) -> list[str]:
        """The buffers that a module newly built with these settings would not have."""
        return []

    def _worked_out(self) -> dict[str, Tensor]:
        return {"format_version": self.format_version, "settings": self.settings}

    def named_buffers(
        self, prefix: str = "", recurse: bool = True, remove_duplicate: bool = True
    ) -> Iterator[tuple[str, Tensor]]:
        """Without `recurse`, every saved entry: torch.distributed.checkpoint finds a wrapped model's keys here."""
        yield from super().named_buffers(prefix, recurse, remove_duplicate)
        if not recurse and not torch.compiler.is_compiling():
            for name, value in self._worked_out().items():
                yield f"{prefix}.{name}".lstrip("."), value.to(self._device)

    def snapshot(self) -> dict[str, Tensor]:
        """A `state_dict` that later steps do not change."""
        state = self.state_dict()
        state.update({name: value.clone() for name, value in state.items()})
        return state

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: value for name, value in self._worked_out().items()})
        metadata, path = getattr(destination, "_metadata", {}), prefix[:-1]
        if self._columns and path in metadata:
            metadata[path]["columns"] = self._columns
        if several_ranks() and path in metadata and "rank" not in metadata.get(path.rpartition(".")[0], ()):
            metadata[path]["rank"] = None if self.synced else torch.distributed.get_rank()

    def _accept(self, saved: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
        """The name and shape of every buffer that this module should have, given the saved ones."""
        raise NotImplementedError

    def _as_buffers(self, saved: dict[str, Tensor]) -> dict[str, Tensor]:
        """The saved entries, of any format up to this one, as the buffers hold them."""
        return saved

    def _loaded(self) -> None:
        """Called once the buffers hold a saved state."""

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, strict: bool, missing: Any, unexpected: Any, errors: Any
    ) -> None:
        saved = _own(state_dict, prefix)
        if not saved:
            missing += [prefix + name for name in _own(self.state_dict(), "")]
            return
        problems = self._differences(saved)
        saved = saved if problems else self._as_buffers(saved)
        shapes = {} if problems else self._accept(saved)
        problems += [f"{name} is missing" for name in shapes if name not in saved]
        for name, shape in shapes.items():
            if name in saved and saved[name].shape != shape:
                problems.append(f"{name} has shape {tuple(saved[name].shape)}, but needs {shape}")
            elif name in saved and name in self._buffers and saved[name].dtype != self.get_buffer(name).dtype:
                problems.append(f"{name} is {saved[name].dtype}, but needs {self.get_buffer(name).dtype}")
        if problems:
            # Raising here, rather than adding to `errors`, stops before any submodule is loaded.
            raise RuntimeError(
                f"Cannot load the saved state{f' of {prefix[:-1]!r}' * bool(prefix)} into this {type(self).__name__}: "
                f"{'; '.join(problems)}. Build the estimator as the saved one was built."
            )
        unexpected += [prefix + name for name in saved if name not in (*shapes, "format_version", "settings")]
        self._copy_in({name: saved[name] for name in shapes}, metadata.get("assign_to_params_buffers", False))
        self._columns = metadata.get("columns", self._columns)
        self._moved()
        self._loaded()
        if (rank := metadata.get("rank")) is not None and several_ranks() and rank != torch.distributed.get_rank():
            warn(ANOTHER_RANK.format(rank))

    def _differences(self, saved: dict[str, Tensor]) -> list[str]:
        if "format_version" not in saved or "settings" not in saved:
            return [
                "it has no format_version and settings, so it is another module's, or a loader has left out settings "
                "that differ, or it is one shard of several, which must be joined and loaded at once"
            ]
        if int(saved["format_version"]) > FORMAT_VERSION:
            return [f"its format {int(saved['format_version'])} is newer than {FORMAT_VERSION}, so upgrade torchrls"]
        theirs, ours = json.loads(bytes(saved["settings"].byte().tolist())), self._settings
        return [
            f"its module was built with {name}={theirs.get(name)}, and this one with {name}={ours.get(name)}"
            for name in {**ours, **theirs}
            if theirs.get(name) != ours.get(name) and name != "late"
        ]

    def _copy_in(self, saved: dict[str, Tensor], assign: bool) -> None:
        device = next(iter(saved.values())).device if assign else self._device
        for name in set(self.own_buffers()) - self._non_persistent_buffers_set - set(saved):
            del self._buffers[name]
        for name, value in saved.items():
            own = self._buffers.get(name)
            if own is not None and own.shape == value.shape and own.device == device:
                own.detach().copy_(value.detach())
            else:
                self._put(name, value.to(device))
