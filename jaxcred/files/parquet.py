"""A table from a Parquet file."""

import io

import pandas as pd

from jaxcred.files.typed import check_cells
from jaxcred.files.unpack import FilePath, check_unpacked_size, file_name
from jaxcred.tables.errors import JaxcredError


def read_parquet(content: bytes, path: FilePath) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        check_unpacked_size(path, sum(group.total_byte_size for group in groups), len(content))
        check_cells(path, sum(group.num_rows for group in groups), file.metadata.num_columns)
        table = file.read().to_pandas()
    except JaxcredError:
        raise
    except Exception:  # Arrow's own errors, and any kind from the pandas metadata
        raise JaxcredError(
            f"{file_name(path)} is a damaged Parquet file: get a new copy."
        ) from None
    named = [name for name in table.index.names if name is not None and name not in table]
    return table.reset_index(named) if named else table
