"""The commands, and how they end."""

import importlib.metadata
import io
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import jax
import typer
from typer.core import TyperCommand, TyperGroup

from jaxcred.cli.checking import validate
from jaxcred.cli.compare import compare
from jaxcred.cli.credible import credible
from jaxcred.cli.explore import explore
from jaxcred.cli.options import flatten
from jaxcred.cli.output import complain, say
from jaxcred.cli.predict import predict
from jaxcred.cli.price import price
from jaxcred.cli.rate import rate
from jaxcred.cli.tariff import tariff
from jaxcred.cli.update import update
from jaxcred.runtime import store
from jaxcred.tables.errors import JaxcredError, held_warnings, plain


class _BareFlags:
    """A flag takes no value, but some releases of typer list it as `--help <bool>`."""

    def get_params(self, context: Any) -> list:
        parameters = super().get_params(context)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class _Command(_BareFlags, TyperCommand):
    pass


class _Group(_BareFlags, TyperGroup):
    pass


app = typer.Typer(cls=_Group, add_completion=False, pretty_exceptions_enable=False)
for _command in (explore, rate, tariff, compare, validate, predict, update, credible, price):
    app.command(cls=_Command)(flatten(_command))


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Credibility premiums from a table of policies."""
    if version:
        say(f"jaxcred {importlib.metadata.version('jaxcred')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        say(context.get_help())


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A mistake ends in one sentence."""
    with held_warnings() as messages:
        status, error = _attempt(arguments)
    for message in dict.fromkeys(messages):
        complain(f"Warning: {message}")
    if error:
        complain(f"Error: {_as_options(error)}")
    return status


def _as_options(message: str) -> str:
    """The library's advice in the command's terms."""
    message = message.replace('missing="drop"', "--missing drop").replace("as data=", "as a file")
    message = message.replace("base_rate=", "--base-rate")
    message = message.replace("as in read_tariff(…, exposure=)", "with --exposure for a typed one")
    message = re.sub(r'(?<= )(observed|weights|by|time)="', r'--\1 "', message)
    return re.sub(r"(?<= )(observed|weights|by|time)=(?=[ .,])", r"--\1", message)


def _attempt(arguments: Any) -> tuple[int, str]:
    try:
        # On Windows the arguments would be expanded, and a formula's %%, * or ~ with them.
        options = {"standalone_mode": False, "windows_expand_args": False}
        return app(arguments, prog_name="jaxcred", **options) or 0, ""
    except JaxcredError as error:
        return 1, str(error)
    except MemoryError:
        return 1, "There is not enough memory: use fewer rows, or a smaller model."
    except (typer.Abort, KeyboardInterrupt):
        return 130, ""
    except OSError as error:
        return 1, f"{plain(error, 300)}."
    except Exception as error:
        # A mistake in the arguments. typer's releases differ in where they keep its class.
        if hasattr(error, "format_message"):
            return 2, plain(error.format_message(), 300)
        raise


def main(arguments: Sequence[str] | None = None) -> None:
    """The `jaxcred` program."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Other packages' warnings, in one line like our own.
    warnings.showwarning = lambda message, *_, **__: complain(f"Warning: {message}")
    keep_compiled_programs()
    sys.exit(run(arguments))


def keep_compiled_programs() -> None:
    """The command also keeps the programs that JAX compiles by itself.

    An empty JAX_COMPILATION_CACHE_DIR turns that cache off, as does a read-only folder.
    """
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
