"""Compiled programs are kept between runs, since compiling takes longer than most fits."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax


def _user_cache() -> Path:
    if given := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def keep_compiled_programs() -> None:
    """An empty JAX_COMPILATION_CACHE_DIR turns the cache off, as does a read-only folder."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        folder = str(_user_cache() / "jaxcred") if folder is None else folder
        if folder and "://" not in folder:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)  # its content is run
            tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter for a user without a home
        folder = None
    jax.config.update("jax_compilation_cache_dir", folder or None)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
