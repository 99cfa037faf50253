"""The result of a test: statsmodels' own, which also shows well in a notebook."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from .._report import Printable, Report, p_value


class Test(Printable, ContrastResults):  # type: ignore[misc]
    """`hypotheses` spells out what was tested. The other arguments are statsmodels'."""

    def __init__(self, hypotheses: Sequence[str], **results: Any) -> None:
        ContrastResults.__init__(self, **results)
        self._hypotheses = list(hypotheses)

    def _report(self) -> Report:
        if getattr(self, "effect", None) is None:
            if self.distribution == "chi2":
                statistic = {"chi2": f"{self.statistic:.2f}", "df": f"{self.df_denom:g}"}
            else:
                statistic = {
                    "F": f"{self.statistic:.2f}",
                    "df": f"{self.df_num:g}, {self.df_denom:.4g}",
                }
            table = pd.DataFrame({**statistic, "p": p_value(float(self.pvalue))}, [""])
            return Report(
                title="Wald test", facts={"Hypothesis": ", ".join(self._hypotheses)}, table=table
            )
        limits = self.conf_int()
        columns = {
            "estimate": self.effect,
            "se": self.sd,
            "z" if self.distribution == "norm" else "t": [f"{x:.2f}" for x in self.statistic],
            "p": [*map(p_value, np.ravel(self.pvalue))],
            "95% lower": limits[:, 0],
            "95% upper": limits[:, 1],
        }
        return Report(
            title="Tests of linear combinations",
            facts={},
            table=pd.DataFrame(columns, self._hypotheses),
        )

    __str__ = Printable.__repr__
