"""Tables as people save them: delimited text, ARFF, KEEL, libsvm, Parquet, xlsx and MATLAB.

`read_table` reads labelled rows whole and works out what each column holds. `read_chunks` reads
more rows of the same kind a chunk at a time, matched to the first table's `Schema`.
"""

from belieftorch.io.tables.chunks import read_chunks
from belieftorch.io.tables.records import Dialect
from belieftorch.io.tables.schema import Schema
from belieftorch.io.tables.table import Table, read_table

__all__ = ["Dialect", "Schema", "Table", "read_chunks", "read_table"]
