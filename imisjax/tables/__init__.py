"""Reading users' data."""

from imisjax.tables.reading import read_table

__all__ = ["read_table"]
