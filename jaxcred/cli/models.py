"""A command's fit or tariff, from its file."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import jaxcred
from jaxcred.cli.options import option
from jaxcred.files.unpack import MissingFileError, file_name
from jaxcred.results.archive import is_saved_fit
from jaxcred.results.loading import load
from jaxcred.runtime.progress import progress
from jaxcred.tables.errors import JaxcredError

_PANEL = "A tariff that was typed"


@dataclasses.dataclass
class Typed:
    """What a typed tariff may leave out."""

    base_rate: Annotated[float | None, option("If its table has none.", "AMOUNT", _PANEL)] = None
    exposure: Annotated[str | None, option("Multiplies its premium.", "COLUMN", _PANEL)] = None
    column: Annotated[
        str | None, option("Which heading to read, such as Proposed.", "HEADING", _PANEL)
    ] = None


def open_models(paths: list[Path], typed: Typed) -> list[Any]:
    """Saved fits and tariffs, workbooks and typed tariffs. `typed` is for the last kind alone."""
    from jaxcred.tariffs.reading import is_typed

    takers = [path for path in paths if typed != Typed() and is_typed(path)]
    if typed != Typed() and not takers:
        raise JaxcredError(
            "--column, --base-rate and --exposure are for a typed tariff, but every file here has "
            "its own: leave them out."
        )
    if typed.base_rate is not None and len(takers) > 1:
        raise JaxcredError('--base-rate is for one tariff: give each table a row "base rate".')
    return [_open(path, typed if path in takers else Typed()) for path in paths]


def _open(path: Path, typed: Typed) -> Any:
    if is_saved_fit(path):
        return load(path)
    try:
        with progress("Reading"):
            return jaxcred.read_tariff(path, **dataclasses.asdict(typed))
    except MissingFileError:
        raise
    except JaxcredError as error:
        raise JaxcredError(
            f"{file_name(path)} is not a fit that jaxcred saved, so it was read as a tariff. "
            f"{error}"
        ) from None
