"""Reading users' data."""

from imisjax.tables.cells import MISSING, days_since_first
from imisjax.tables.reading import read_table

__all__ = ["MISSING", "days_since_first", "read_table"]
