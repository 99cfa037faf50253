"""The result of a test: statsmodels' own, which also shows well in a notebook."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from pseudo._display.report import Printable, Report, p_value


class Test(Printable, ContrastResults):  # type: ignore[misc]
    """`hypotheses` spells out what was tested. The other arguments are statsmodels'."""

    def __init__(self, hypotheses: Sequence[str], **results: Any) -> None:
        ContrastResults.__init__(self, **results)
        self._hypotheses = list(hypotheses)

    def _report(self) -> Report:
        if getattr(self, "effect", None) is None:
            return self._joint_report()
        return self._separate_report()

    def _joint_report(self) -> Report:
        if self.distribution == "chi2":
            columns = {"chi2": f"{self.statistic:.2f}", "df": f"{self.df_denom:g}"}
        else:
            columns = {"F": f"{self.statistic:.2f}", "df": f"{self.df_num:g}, {self.df_denom:.4g}"}
        columns["p"] = p_value(float(self.pvalue))
        facts = {"Hypothesis": ", ".join(self._hypotheses)}
        return Report(title="Wald test", facts=facts, table=pd.DataFrame(columns, index=[""]))

    def _separate_report(self) -> Report:
        limits = self.conf_int()
        letter = "z" if self.distribution == "norm" else "t"
        columns = {
            "estimate": self.effect,
            "se": self.sd,
            letter: [f"{statistic:.2f}" for statistic in self.statistic],
            "p": [p_value(p) for p in np.ravel(self.pvalue)],
            "95% lower": limits[:, 0],
            "95% upper": limits[:, 1],
        }
        table = pd.DataFrame(columns, index=self._hypotheses)
        return Report(title="Tests of linear combinations", facts={}, table=table)

    __str__ = Printable.__repr__
