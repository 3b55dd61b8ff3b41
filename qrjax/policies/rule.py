"""A policy that is only a few numbers, and knows how to write them down."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from qrjax.policies.base import Policy


class Rule(Policy):
    kind: ClassVar[str]  # its name in a policy file

    @abc.abstractmethod
    def saved(self) -> tuple[dict[str, object], dict[str, object]]:
        """The fields of a policy file's header, and its arrays."""

    @classmethod
    @abc.abstractmethod
    def restored(cls, header: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `saved`. It checks what it is given."""

    @abc.abstractmethod
    def entry(self) -> dict[str, object]:
        """Its fields in result.json, from which `entries.rule_for` makes it again."""


def entry_of(policy: Policy) -> dict[str, object]:
    """Empty for a policy that is no simple rule."""
    return policy.entry() if isinstance(policy, Rule) else {}


def for_json(age: float) -> float | str:
    return "inf" if age == math.inf else int(age) if age % 1 == 0 else round(float(age), 6)
