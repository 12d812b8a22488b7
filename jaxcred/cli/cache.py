"""The command also keeps the programs that JAX compiles by itself, as in pricing."""

import os
import tempfile
import warnings
from pathlib import Path

import jax

from jaxcred.runtime import store


def keep_compiled_programs() -> None:
    """An empty JAX_COMPILATION_CACHE_DIR turns the cache off, as does a read-only folder."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is not None:
        os.environ.setdefault("JAXCRED_CACHE", "" if "://" in folder else folder)
    elif (own := store.folder()) is not None:
        folder = str(own / store.JAX_FOLDER)
    try:
        if folder and "://" not in folder:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)  # its content is run
            tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = None
    jax.config.update("jax_compilation_cache_dir", folder or None)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
