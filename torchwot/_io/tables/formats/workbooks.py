"""Workbooks of Excel and LibreOffice, through calamine."""

import io
from pathlib import Path

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from torchwot._io.choices import name_key, suggest
from torchwot._io.tables.formats.archives import ZIP_START
from torchwot._io.tables.formats.sheet import Row, Sheet, as_rows, check_size, opening
from torchwot._io.tables.notation import is_number
from torchwot._io.tables.options import TableOptions

STARTS = (ZIP_START, b"\xd0\xcf\x11\xe0")

_SEARCHED_ROWS = 200


def read_workbook(path: Path, data: bytes, options: TableOptions) -> Sheet:
    with opening(path, "a workbook"):
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if options.sheet is not None:
        name = _find_sheet(path, [sheet.name for sheet in sheets], options.sheet, options)
        return Sheet(_rows(path, workbook, name, options.last_row), name)
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    tables = [name for name in visible if _has_numbers(_rows(path, workbook, name, _SEARCHED_ROWS))]
    if not tables:
        raise ValueError(f"{path} has no visible sheet with numbers; set {options.spell('sheet')}")
    sheet = Sheet(_rows(path, workbook, tables[0], options.last_row), tables[0])
    if len(tables) > 1:
        sheet.warnings.append(
            f"this is the first of the sheets {tables}; choose with {options.spell('sheet')}"
        )
    return sheet


def _find_sheet(path: Path, names: list[str], wanted: str, options: TableOptions) -> str:
    by_key = {str(number): name for number, name in enumerate(names, 1)}
    by_key |= {name_key(name): name for name in names}
    if found := wanted if wanted in names else by_key.get(name_key(wanted)):
        return found
    raise ValueError(
        f"{path} has no sheet {wanted!r}; {suggest(wanted, names)} ({options.spell_both('sheet')})"
    )


def _rows(path: Path, workbook: CalamineWorkbook, name: str, count: int | None) -> list[Row]:
    with opening(path, "a workbook"):
        sheet = workbook.get_sheet_by_name(name)
    if sheet.start is None or sheet.end is None:
        return []
    check_size(path, cells=(sheet.end[0] + 1) * (sheet.end[1] + 1))
    # Empty rows above the table keep their numbers. Empty columns to its left are of no use.
    values = sheet.to_python(skip_empty_area=False, nrows=count)
    return as_rows(row[sheet.start[1] :] for row in values[:count])


def _has_numbers(rows: list[Row]) -> bool:
    return any(is_number(cell) for row in rows[1:] for cell in row.cells)
