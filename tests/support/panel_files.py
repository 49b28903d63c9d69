"""Small files in the forms that people save, made from rows of cells."""

import csv
import datetime
import io

import openpyxl

from stcluster.data import read_panel


def read_saved(folder, content, **options):
    """Read text or bytes from a file whose name gives no hint of its format."""
    path = folder / "panel"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_panel(path, **options)


def as_csv(rows, delimiter=",", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, **dialect).writerows(rows)
    return text.getvalue()


def as_xlsx(sheets, edit=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def as_xls(rows):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    date_style = xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for line, row in enumerate(rows):
        for position, cell in enumerate(row):
            style = [date_style] if isinstance(cell, datetime.date) else []
            sheet.write(line, position, cell, *style)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
