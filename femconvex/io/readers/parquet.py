"""Parquet tables. A column may hold numbers, a list for each row, or a struct of those."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store, add_attributes, plain, require_room


def read(path: Path, options: ReadOptions) -> Store:
    store, file = Store("Parquet", tabular=True), pq.ParquetFile(path)
    rows, metadata = file.metadata.num_rows, file.metadata
    counts: dict[str, int] = {}
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            leaf = column.path_in_schema.split(".list.")[0]
            counts[leaf] = counts.get(leaf, 0) + column.num_values
    for field in file.schema_arrow:
        for leaf in field.flatten():
            listed = hasattr(leaf.type, "value_field")
            kind = leaf.type.value_type if listed else leaf.type
            name = (
                leaf.name
                if leaf is field or leaf.name == field.name
                else f"{field.name}/{leaf.name.rpartition('.')[2]}"
            )
            if not (
                pa.types.is_integer(kind)
                or pa.types.is_floating(kind)
                or pa.types.is_decimal(kind)
                or pa.types.is_boolean(kind)
            ):
                store.refused[name] = "does not hold numbers"
                continue
            shape = (rows, counts.get(leaf.name, 0) // max(rows, 1)) if listed else (rows,)
            attributes = {key.decode(): plain(value) for key, value in (leaf.metadata or {}).items()}
            load = partial(_load, file, field.name, leaf.name, shape)
            store.add(name, shape, float, load, ("row", "")[: len(shape)], attributes)
    # pandas describes an evenly spaced index, and stores no column for it.
    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("kind") == "range" and index["name"] is not None:
            steps = range(index["start"], index["stop"], index["step"])
            if len(steps) == rows:
                store.add(str(index["name"]), (rows,), float, partial(np.array, steps, float), ("row",))
    stated = json.loads((file.schema_arrow.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    add_attributes(
        store, "", {name: value for name, each in stated.items() if (value := plain(each)) is not None}
    )
    return store


def _load(file: pq.ParquetFile, field: str, leaf: str, shape: tuple[int, ...]) -> NDArray:
    require_room(leaf, shape, 16)
    column = file.read([field], use_threads=False).flatten()[leaf]
    if len(shape) == 2:
        if len(pc.unique(pc.list_value_length(column))) > 1:
            raise InputError(f"the lists in {leaf!r} differ in length: give every row the same frequencies")
        column = pc.list_flatten(column)
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy())
