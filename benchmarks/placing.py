"""`place` on the two reference routes, and on 30 sites.

python -m benchmarks.placing [double single thirty]
"""

from __future__ import annotations

import sys

import numpy as np

from benchmarks.processes import measure, overrides
from tests import reference

SPANS = np.random.default_rng(0).uniform(4, 26, 29).round(1).tolist()
ROUTES = {
    "double": reference.ROUTES[0],
    "single": reference.ROUTES[1],
    "thirty": (reference.DOUBLE_CLICKS | {"segment_km": SPANS}, []),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or ROUTES:
        env, floors = ROUTES[name]
        run = measure("place", *overrides(env), "stations=anywhere", cold=True)
        print(f"{name}: {run.seconds:.0f} s, {run.gigabytes:.1f} GB", flush=True)
        for at, layout in enumerate(run.result["layouts"]):
            sites, floor = floors[at] if at < len(floors) else (None, 0)
            beside = f"{layout['key_rate'] / floor:.1%} of the reference's {sites}" if floor else ""
            print(
                f"  {layout['sites']}: {layout['key_rate']} ± {layout['error']} {beside}",
                flush=True,
            )
