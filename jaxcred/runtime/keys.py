"""What a compiled program depends on. A stale program must never give a wrong number."""

import functools
import hashlib
import os
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy

from jaxcred.runtime.source import source_hash


@functools.cache
def _installation() -> str:
    import jaxlib

    versions = [package.__version__ for package in (jax, jaxlib, np, scipy)]
    return repr((versions, sys.version, _processor()))


def _processor() -> list[str]:
    names = ("model name", "flags", "Features", "CPU part", "CPU implementer")
    try:
        with Path("/proc/cpuinfo").open() as file:
            lines = file.read(8192).split("\n\n")[0].splitlines()
    except OSError:  # nothing says which instructions it has, so the machine stands for them
        return [platform.machine(), platform.processor(), platform.node()]
    return [platform.machine(), *(line for line in lines if line.startswith(names))]


def program_key(*parts: Any) -> str:
    """For the described `parts`, this source, these versions, this processor and these settings."""
    settings = sorted(
        (name, repr(value)) for name, value in jax.config.values.items() if "cache" not in name
    )
    everything = (source_hash(), _installation(), os.environ.get("XLA_FLAGS"), settings, parts)
    return hashlib.sha256(repr(everything).encode()).hexdigest()
