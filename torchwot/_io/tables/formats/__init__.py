"""From a file of any format to rows of text. Its first bytes decide, whatever its name is."""

from pathlib import Path

from torchwot._io.tables.formats import datasets, workbooks
from torchwot._io.tables.formats.archives import read_expanded
from torchwot._io.tables.formats.delimited import read_delimited
from torchwot._io.tables.formats.sheet import Sheet
from torchwot._io.tables.options import TableOptions

_NOT_READ = {
    b"%PDF": "a PDF document",
    b"\x93NUMPY": "a NumPy array",
    b"$FL2@(#)": "an SPSS file",
    b"$FL3@(#)": "an SPSS file",
    bytes(12) + b"\xc2\xea\x81\x60": "a SAS file",
    b"HEADER RECORD*******LIB": "a SAS transport file",
    b"X\n\0\0\0": "an R file",
    b"RDX2\n": "an R file",
    b"RDX3\n": "an R file",
    b"ARROW1": "an Arrow file",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
}


def read_sheet(path: Path, options: TableOptions) -> Sheet:
    data = read_expanded(path)
    for start, kind in _NOT_READ.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}; save it as CSV, .xlsx, .dta or .parquet")
    if data.startswith(workbooks.STARTS):
        return workbooks.read_workbook(path, data, options)
    if datasets.STATA_START.match(data):
        sheet = datasets.read_stata(path, data, options)
    elif data.startswith(datasets.PARQUET_START):
        sheet = datasets.read_parquet(path, data, options)
    else:
        sheet = read_delimited(path, data, options)
    if options.sheet is not None:
        sheet.notes.append(f"it is not a workbook, so the sheet {options.sheet!r} does not apply")
    return sheet
