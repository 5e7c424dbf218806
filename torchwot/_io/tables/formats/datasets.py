"""Formats with named and typed columns: Stata through pandas, and Parquet through Arrow."""

import io
import re
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from torchwot._io.choices import name_key
from torchwot._io.tables.formats.sheet import Sheet, as_rows, check_size, opening
from torchwot._io.tables.options import TableOptions
from torchwot._runtime.extras import import_extra

STATA_START = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00")  # the second is the older
PARQUET_START = b"PAR1"


def read_stata(path: Path, data: bytes, options: TableOptions) -> Sheet:
    with opening(path, "a Stata file"):
        frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    check_size(path, cells=frame.size)
    # Codes with value labels are categories, unless the user asks for them as numbers.
    asked = (*(options.columns or ()), options.weight, options.productivity)
    numeric = {name_key(name) for name in asked if name}
    with suppress(ValueError):  # pandas refuses labels that repeat, and the codes then stay
        for name, column in pd.read_stata(io.BytesIO(data)).items():
            if isinstance(column.dtype, pd.CategoricalDtype) and name_key(name) not in numeric:
                frame[name] = column
    return _as_sheet(path, frame, options)


def read_parquet(path: Path, data: bytes, options: TableOptions) -> Sheet:
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {path}")
    with opening(path, "a Parquet file"):
        facts = parquet.read_metadata(io.BytesIO(data))
    size = sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups))
    check_size(path, size, facts.num_rows * facts.num_columns)
    with opening(path, "a Parquet file"):
        # As a dictionary, a text that repeats is held once.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=facts.schema.names)
        frame = file.read().to_pandas(integer_object_nulls=True)
        if any(frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        elif not pd.api.types.is_integer_dtype(frame.index):
            frame.insert(0, "", frame.index.to_flat_index(), allow_duplicates=True)
    return _as_sheet(path, frame, options)


def _as_sheet(path: Path, frame: pd.DataFrame, options: TableOptions) -> Sheet:
    """The names are row 1, as they would be in a CSV file."""
    columns = [
        [None if is_gap else value for value, is_gap in zip(_values(c), c.isna(), strict=True)]
        for _, c in frame.items()
    ]
    check_size(path, sum(len(v) for v in chain(*columns) if isinstance(v, str | bytes)))
    rows = chain([map(str, frame.columns)], zip(*columns, strict=True))
    return Sheet(as_rows(islice(rows, options.last_row)), starts_with_names=True)


def _values(column: pd.Series) -> np.ndarray:
    is_narrow = str(column.dtype).lower() == "float32"
    return column.to_numpy(np.float32, na_value=np.nan) if is_narrow else column.to_numpy(object)
