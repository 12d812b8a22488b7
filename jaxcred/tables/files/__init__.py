"""Tables in files: read as people save them, and written safely."""

from jaxcred.tables.files.read import read_table
from jaxcred.tables.files.text import read_text
from jaxcred.tables.files.write import write_table

__all__ = ["read_table", "read_text", "write_table"]
