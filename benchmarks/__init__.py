"""Speed, memory and policy quality. Run each with `python -m benchmarks.<name>`."""

import os
import platform
import re
import sys
from pathlib import Path


def instruction_set() -> str:
    """The widest vectors that XLA may use here. Speeds depend on them by up to a half."""
    if limit := re.search(r"xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", "")):
        return f"at most {limit[1]}"
    flags = Path("/proc/cpuinfo").read_text().split() if Path("/proc/cpuinfo").exists() else []
    names = {"avx512f": "AVX-512", "avx2": "AVX2", "sve": "SVE", "asimd": "NEON"}
    return next((name for flag, name in names.items() if flag in flags), platform.machine())


# Here, so that every benchmark says it.
print(f"instruction set: {instruction_set()}", file=sys.stderr)
