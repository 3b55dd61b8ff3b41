"""The whole training state on disk, through Orbax, whose saves are atomic."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from qrjax.errors import InputError
from qrjax.runs.files import FORMAT, check_format


def _named(state: Any) -> dict[str, Any]:
    """Leaves by their path, so that the files do not depend on any Python class."""
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}


class Checkpoints:
    """The last two checkpoints of a run. Only the first process of a run may make one of these."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve() / "checkpoints"
        self._folder.mkdir(exist_ok=True)
        alone = ocp.options.MultiprocessingOptions(active_processes={0})
        self._manager = ocp.CheckpointManager(
            self._folder,
            options=ocp.CheckpointManagerOptions(
                max_to_keep=2,
                create=False,
                cleanup_tmp_directories=True,
                enable_async_checkpointing=False,
                multiprocessing_options=alone,
            ),
            item_handlers=ocp.PyTreeCheckpointHandler(multiprocessing_options=alone),
        )

    def save(self, update: int, state: Any) -> None:
        if update != self._manager.latest_step():
            content = {"format": np.array([FORMAT]), **_named(state)}
            self._manager.save(update, args=ocp.args.PyTreeSave(content), force=True)

    def restore(self, like: Any) -> Any:
        """The newest state, with the shapes of `like`; `like` itself if there is none."""
        update = self._manager.latest_step()
        if update is None:
            return like
        path = self._folder / str(update)
        try:
            content = self._manager.restore(update, args=ocp.args.PyTreeRestore())
        except Exception as error:  # Orbax and TensorStore raise many kinds
            cause = type(error).__name__
            raise InputError(
                f"{path} is damaged ({cause}): remove it to resume from the one before."
            ) from None
        check_format(path, {"format": int(content.get("format", [0])[0])})
        wanted = _named(like)
        for name, leaf in wanted.items():
            if name not in content or np.shape(content[name]) != leaf.shape:
                raise InputError(
                    f"{path} does not fit this run's config.json at {name}: start a new run."
                )
        return jax.tree.unflatten(
            jax.tree.structure(like), [np.asarray(content[name]) for name in wanted]
        )
