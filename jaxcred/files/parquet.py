"""A table from a Parquet file."""

import io
from typing import Any

import pandas as pd

from jaxcred.files.typed import EXACT, check_cells
from jaxcred.files.unpack import FilePath, check_unpacked_size, file_name
from jaxcred.tables.containers import to_frame
from jaxcred.tables.errors import JaxcredError, quoted, warn


def read_parquet(content: bytes, path: FilePath) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        check_unpacked_size(path, sum(group.total_byte_size for group in groups), len(content))
        check_cells(path, sum(group.num_rows for group in groups), file.metadata.num_columns)
        cells = file.read()
        table = to_frame(cells)
        named = [name for name in table.index.names if name is not None and name not in table]
        table = table.reset_index(named) if named else table
        _restore_types(table, cells.schema.pandas_metadata or {}, groups)
    except JaxcredError:
        raise
    except Exception:  # Arrow's own errors, and any kind from the pandas metadata
        raise JaxcredError(
            f"{file_name(path)} is a damaged Parquet file: get a new copy."
        ) from None
    return table


def _restore_types(table: pd.DataFrame, metadata: dict[str, Any], groups: list[Any]) -> None:
    """Give each column the type that it was written with, as far as the file tells it."""
    written = {each["name"]: each for each in metadata.get("columns", [])}
    chunks = (group.column(i) for group in groups for i in range(group.num_columns))
    # Categories are stored in a chunk's dictionary. Without one, they come in the rows' order.
    plain = {c.path_in_schema for c in chunks if c.num_values and not c.has_dictionary_page}
    for position, (name, values) in enumerate(table.items()):
        about = written.get(str(name), {})
        if isinstance(values.dtype, pd.CategoricalDtype):
            if name in plain:
                if values.cat.ordered:
                    warn(
                        f"The file does not hold the order of the categories of {quoted(name)}, "
                        "so they were sorted: write it with Parquet's dictionary encoding."
                    )
                order = values.cat.categories.sort_values()
                table.isetitem(position, values.cat.set_categories(order, ordered=False))
        elif about.get("pandas_type") == "categorical":  # Arrow restores only those of text
            ordered = about["metadata"]["ordered"]
            table.isetitem(position, values.astype(pd.CategoricalDtype(ordered=ordered)))
        elif not about and values.dtype.kind in "iu" and values.hasnans:
            floats = values.astype(float)  # as from any other file, where nothing is lost
            table.isetitem(position, values if (floats.abs() >= EXACT).any() else floats)
