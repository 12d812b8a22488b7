"""Where the experiments find the real portfolios, and where they write."""

import os
import sys
from pathlib import Path

_ROOT = Path(__file__).parents[1]


def data_path(name):
    path = Path(os.environ.get("JAXCRED_DATA", _ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        sys.exit(f"There is no {path}: set JAXCRED_DATA to the folder that holds {name}.")
    return path


def output_path(name):
    folder = _ROOT / "experiments" / "output"
    folder.mkdir(exist_ok=True)
    return folder / name
