"""A data frame of text, which stays text in Excel and LaTeX."""

import re
from typing import Any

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


class PaperTable(pd.DataFrame):  # type: ignore[misc]
    """pandas would write a label such as "=A" as a formula, and "95%" as a LaTeX comment."""

    @property
    def _constructor(self) -> type["PaperTable"]:
        return PaperTable

    def __repr__(self) -> str:
        return str(self.to_string())  # however wide, since the estimates are in the middle

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        if not isinstance(excel_writer, pd.ExcelWriter):
            names = ("engine", "storage_options", "engine_kwargs")
            own = {name: options.pop(name) for name in names if name in options}
            with pd.ExcelWriter(excel_writer, **own) as writer:
                return self.to_excel(writer, sheet_name, **options)
        if excel_writer.engine == "xlsxwriter":
            sheet = excel_writer.sheets.get(sheet_name) or excel_writer.book.add_worksheet(
                sheet_name
            )
            sheet.strings_to_formulas = sheet.strings_to_urls = False
        pd.DataFrame(self).to_excel(excel_writer, sheet_name=sheet_name, **options)
        if excel_writer.engine == "openpyxl":
            plain = self.reset_index(allow_duplicates=True)
            ours = {*plain.to_numpy().ravel(), *plain.columns}
            for row in excel_writer.sheets[sheet_name].iter_rows():
                for cell in (x for x in row if x.data_type in "fe" and x.value in ours):
                    cell.data_type = "s"
        return None

    def to_latex(self, buf: Any = None, *, escape: bool | None = None, **options: Any) -> Any:
        frame = pd.DataFrame(self)
        if escape is not False:
            frame = frame.map(_escaped).rename(index=_escaped, columns=_escaped)
        return frame.to_latex(buf, **{"multirow": False, **options, "escape": False})


def _escaped(value: object) -> object:
    if not isinstance(value, str):
        return value
    return re.sub("|".join(map(re.escape, _LATEX)), lambda found: _LATEX[found[0]], value)
