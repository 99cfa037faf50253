"""A table of text, which stays text in Excel and LaTeX."""

import re
from typing import Any

import numpy as np
import pandas as pd

_LATEX = {
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",  # at the start of a row it would be taken for an argument
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}
_WRITER_OPTIONS = ("engine", "storage_options", "engine_kwargs")


class PaperTable(pd.DataFrame):  # type: ignore[misc]
    """pandas would write a label such as "=A" as a formula, and "95%" as a LaTeX comment."""

    @property
    def _constructor(self) -> type["PaperTable"]:
        return PaperTable

    @property
    def _constructor_sliced(self) -> type["PaperColumn"]:
        return PaperColumn

    def __repr__(self) -> str:
        """Show the caption on a line of its own, and every column however wide the table is."""
        caption = self.columns.name
        if caption is None:
            return str(self.to_string())
        return f"{caption}\n{self.rename_axis(columns=None).to_string()}"

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        if not isinstance(excel_writer, pd.ExcelWriter):
            writer_options = {
                name: options.pop(name) for name in _WRITER_OPTIONS if name in options
            }
            with pd.ExcelWriter(excel_writer, **writer_options) as writer:
                self.to_excel(writer, sheet_name, **options)
            return
        # xlsxwriter must be told before it writes; openpyxl's cells are mended afterwards.
        if excel_writer.engine == "xlsxwriter":
            sheet = excel_writer.sheets.get(sheet_name)
            if sheet is None:
                sheet = excel_writer.book.add_worksheet(sheet_name)
            sheet.strings_to_formulas = False
            sheet.strings_to_urls = False
        earlier_sheets = set(excel_writer.sheets)
        pd.DataFrame(self).to_excel(excel_writer, sheet_name=sheet_name, **options)
        if excel_writer.engine == "openpyxl":
            (written,) = set(excel_writer.sheets) - earlier_sheets or {sheet_name}
            self._mark_as_text(excel_writer.sheets[written])

    def _mark_as_text(self, sheet: Any) -> None:
        """Undo openpyxl's reading of this table's cells as formulas ("f") or errors ("e")."""
        texts = set(self.to_numpy().ravel())
        for axis in self.axes:
            texts |= {*axis.names, *np.array(axis.tolist(), dtype=object).ravel()}
        for row in sheet.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e") and cell.value in texts:
                    cell.data_type = "s"

    def to_latex(self, buf: Any = None, *, escape: bool | None = None, **options: Any) -> Any:
        frame = pd.DataFrame(self)
        if escape is not False:
            if options.get("columns") is not None:
                frame = frame[list(options.pop("columns"))]
            if isinstance(options.get("formatters"), dict):
                options["formatters"] = {_escaped(k): f for k, f in options["formatters"].items()}
            frame = frame.map(_escaped).rename(index=_escaped, columns=_escaped)
            frame.index.names = [_escaped(name) for name in frame.index.names]
            frame.columns.names = [_escaped(name) for name in frame.columns.names]
        return frame.to_latex(buf, **{"multirow": False, **options, "escape": False})


class PaperColumn(pd.Series):  # type: ignore[misc]
    """One row or column of such a table."""

    @property
    def _constructor(self) -> type["PaperColumn"]:
        return PaperColumn

    @property
    def _constructor_expanddim(self) -> type[PaperTable]:
        return PaperTable

    def to_excel(self, *arguments: Any, **options: Any) -> None:
        self.to_frame().to_excel(*arguments, **options)

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        return self.to_frame().to_latex(*arguments, **options)


def _escaped(value: object) -> object:
    if not isinstance(value, str):
        return value
    return re.sub("|".join(map(re.escape, _LATEX)), lambda match: _LATEX[match[0]], value)
