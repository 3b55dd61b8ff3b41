"""What all sensitivities cost beside one evaluation, and the time of a requirement search."""

from __future__ import annotations

import timeit
from typing import Any

import jax

import qrjax
from benchmarks.processes import measure


def cost_of_gradient(chain: qrjax.Hardware) -> None:
    policy = qrjax.solve_optimum(chain).policy

    def rate(hardware: qrjax.Hardware) -> Any:
        return qrjax.key_rate(hardware, policy)

    def seconds(function: Any) -> float:
        return min(
            timeit.repeat(lambda: jax.block_until_ready(function(chain)), number=1, repeat=8)
        )

    one = seconds(jax.jit(rate))
    every = seconds(jax.jit(jax.value_and_grad(rate)))
    print(
        f"{chain.segment_km:g} km, {chain.coherence_ms:g} ms: {one * 1e3:.1f} ms, "
        f"with the gradient {every / one:.2f} times that"
    )


if __name__ == "__main__":
    for km, ms in ((20, 1), (50, 10)):
        cost_of_gradient(qrjax.Hardware(segment_km=km, coherence_ms=ms).as_in_paper())
    run = measure(
        "design", "+env=L20_tau1", "design.target_rate=1000", "design.vary=coherence_ms", cold=True
    )
    print(f"requirement search, cold: {run.seconds:.1f} s, {run.result['required']}")
