"""Secret key rates of quantum repeater chains: sampled, solved exactly, learned and differentiated.

Names load on first use, so that importing the package, and a command's --help, wait for no JAX.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qrjax.chain.process import step
    from qrjax.chain.rules import Links
    from qrjax.errors import InputError
    from qrjax.exact.evaluate import exact_rate
    from qrjax.exact.gradient import key_rate
    from qrjax.exact.optimum import solve_optimum
    from qrjax.physics.hardware import Hardware
    from qrjax.physics.objectives import Means, bb84, bb84_binned, six_state
    from qrjax.policies.base import Policy
    from qrjax.policies.baselines import Cutoff
    from qrjax.runs.policy_file import load_policy
    from qrjax.sampling.sampler import sampled_rate
    from qrjax.study.learning import learn

__all__ = [
    "Cutoff",
    "Hardware",
    "InputError",
    "Links",
    "Means",
    "Policy",
    "bb84",
    "bb84_binned",
    "exact_rate",
    "key_rate",
    "learn",
    "load_policy",
    "sampled_rate",
    "six_state",
    "solve_optimum",
    "step",
]

_MODULES = {
    "errors": ("InputError",),
    "physics.steps": ("Hardware",),  # the module that makes it a pytree
    "physics.objectives": ("Means", "bb84", "bb84_binned", "six_state"),
    "chain.rules": ("Links",),
    "chain.process": ("step",),
    "policies.base": ("Policy",),
    "policies.baselines": ("Cutoff",),
    "exact.evaluate": ("exact_rate",),
    "exact.gradient": ("key_rate",),
    "exact.optimum": ("solve_optimum",),
    "sampling.sampler": ("sampled_rate",),
    "study.learning": ("learn",),
    "runs.policy_file": ("load_policy",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"qrjax.{module}"), name)
    raise AttributeError(f"module 'qrjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
