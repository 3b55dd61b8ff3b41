"""The whole training state on disk, as NumPy arrays in one file that is replaced atomically."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from qrjax.errors import InputError
from qrjax.runs import format1
from qrjax.runs.archives import UNREADABLE, read_archive, write_archive
from qrjax.runs.claim import Claim
from qrjax.runs.files import FORMAT, check_format
from qrjax.runs.folder import checkpoints_in
from qrjax.runs.released_networks import current_checkpoint

Tree = TypeVar("Tree")
_KEPT = 2
# What an earlier release did not save starts afresh: each link's correlations and its mark of
# distillation, a rule's `one_round`, the statistics of SOAP, and the clock that ends a run.
_ADDED = re.compile(
    r"links-(logs|distilled)|rule-one_round|\w+-adam-(rotated|curvature|axes)|pace-"
)
_OLD_NEWS = "links-news-left-inbox"
_NAMES_ON_DISK = {"rng_key": "words", "timer": "stored", "notice": "word"}


def _named(state: object) -> dict[str, np.ndarray]:
    """Leaves by their path, so that the files do not depend on any Python class."""
    leaves = jax.tree.leaves_with_path(state)
    paths = (
        jax.tree_util.keystr(path, simple=True, separator="-").split("-") for path, _ in leaves
    )
    names = ("-".join(_NAMES_ON_DISK.get(part, part) for part in path) for path in paths)
    return {name: leaf for name, (_, leaf) in zip(names, leaves, strict=True)}


def save(claim: Claim, update: int, state: object, edition: int) -> None:
    header = {"format": FORMAT, "edition": edition}
    write = functools.partial(write_archive, compress=False)
    claim.save_progress(f"checkpoints/{update}.npz", write, header, _named(state))
    for _, path in sorted(checkpoints_in(claim.work).items())[:-_KEPT]:
        claim.discard(f"checkpoints/{path.name}")


class Checkpoint(NamedTuple):
    path: Path
    format: int
    edition: int  # of its networks' features
    content: dict[str, np.ndarray]

    @property
    def chains(self) -> int:
        return self.content["links-far"].shape[-1]


def newest(folder: Path) -> Checkpoint | None:
    if not (by_update := checkpoints_in(folder)):
        return None
    path = by_update[max(by_update)]
    try:
        header, content = format1.read_checkpoint(path) if path.is_dir() else read_archive(path)
    except UNREADABLE as error:
        raise InputError(
            f"{path} is damaged ({type(error).__name__}): remove it to resume from the one before."
        ) from None
    check_format(path, header)
    if "links-far" not in content:
        raise InputError(f"{path} holds no chains: remove it to resume from the one before.")
    edition = header["edition" if header["format"] > 2 else "format"]
    return Checkpoint(path, header["format"], edition, content)


def restore(checkpoint: Checkpoint, like: Tree) -> Tree:
    """Its state, with the shapes of `like`."""
    path, content, wanted = checkpoint.path, checkpoint.content, _named(like)
    if checkpoint.format <= 2:
        content = current_checkpoint(content, wanted)
    content = {name: leaf for name, leaf in wanted.items() if _ADDED.match(name)} | content
    if _OLD_NEWS in content:  # its nodes kept other records, so its chains start empty
        content |= {name: leaf for name, leaf in wanted.items() if name.startswith("links-")}
    for name, leaf in wanted.items():
        if name not in content or np.shape(content[name]) != leaf.shape:
            raise InputError(
                f"{path} does not fit this run's config.json at {name}: start a new run."
            )
    leaves = [np.asarray(content[name], leaf.dtype) for name, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
