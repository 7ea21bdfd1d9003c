"""Text tables: CSV and its relatives."""

from functools import partial
from pathlib import Path

from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store
from femconvex.io.readers.tables.layout import SEPARATORS
from femconvex.io.readers.tables.parsing import Text, add_table
from femconvex.io.text import open_text


def read(path: Path, options: ReadOptions) -> Store:
    store = Store("text", tabular=True)
    layout = add_table(store, Text(partial(open_text, path), path.stat().st_size, path), options)
    commas = ", with decimal commas" if layout.mark == "," else ""
    store.kind = f"table separated by {SEPARATORS[layout.separator]}{commas}"
    return store
