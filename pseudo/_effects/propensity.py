"""The chance of each treatment given the covariates, its weights, and their balance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices, Mask
from .._equations.basis import Basis
from .._errors import DataError, WeightWarning, listing, show, warn
from .._formulas.model_matrix import Design
from .._multinomial.solver import Multinomial, NoSolution, log_probabilities

_RARE = 20  # a level is rare for a subject whose chance of it is so many times below the usual
_SHARE = 0.02  # of the target, for whom a level may be rare
_EFFECTIVE = 0.2  # of a level's size, which weighting must leave


@dataclass(frozen=True)
class Arms:
    """Each subject's level of the treatment. The means are for those in the `target` levels."""

    name: str
    levels: Sequence[Any]
    codes: Indices
    weights: Floats
    frequencies: Floats | None
    compared: Sequence[int]  # the reference first
    target: Mask

    def describe(self, level: int) -> str:
        return f"{self.name} = {show(self.levels[level])}"

    def effective_size(self, level: int, factors: Floats | float = 1.0) -> float:
        """Return Kish's effective number of subjects in a level."""
        weights = self.weights * factors * (self.codes == level)
        squares = weights**2 if self.frequencies is None else weights**2 / self.frequencies
        return float(weights.sum() ** 2 / squares.sum())


class Propensity:
    """A multinomial logit of the treatment. `factors` make each level stand for the target."""

    def __init__(self, arms: Arms, design: Design) -> None:
        basis, self.arms = Basis.of(design.matrix, arms.weights, design.names), arms
        self._vectors = basis.matrix.rows()[:, 0]
        model = Multinomial(
            vectors=self._vectors,
            category=arms.codes,
            weights=arms.weights,
            n_categories=len(arms.levels),
        )
        try:
            coefficients = model.solve()
        except NoSolution as error:
            terms = [x for x in basis.involved(error.direction) if x != "Intercept"] or design.names
            raise DataError(
                f"{listing(terms)} predicts {arms.name!r} perfectly for some subjects, so nobody "
                "like them shows what the other treatment would do. Leave those subjects out, or "
                "merge their category with another."
            ) from None
        self.chances = np.exp(log_probabilities(coefficients, self._vectors))
        _, probabilities, self._residuals = model.evaluate(coefficients)
        self._information = model.information(probabilities)
        self._of_target = self.chances[arms.target].sum(axis=0)
        self.factors = self._of_target / self.chances[arms.codes, np.arange(len(arms.codes))]

    def influence(self, level: int, terms: Floats) -> Floats:
        """Return each subject's effect, through this model, on a sum of `terms` of one level.

        The terms are proportional to the factors.
        """
        slopes = self.chances * self.arms.target[:, None] / self._of_target
        slopes[level] -= 1.0
        gradient = (slopes[1:] * terms) @ self._vectors.T
        solved = np.linalg.solve(self._information, gradient.ravel()).reshape(gradient.shape)
        return np.asarray(np.einsum("ks,ks->s", solved @ self._vectors, self._residuals))

    def warn_of_overlap(self) -> None:
        """Warn if few in some level are like a part of the target."""
        arms = self.arms
        inside = arms.weights * arms.target[arms.codes]
        for level in arms.compared:
            usual = inside.sum() / arms.weights[arms.codes == level].sum()
            rare = inside @ (self._of_target > _RARE * usual * self.chances[level]) / inside.sum()
            before, after = arms.effective_size(level), arms.effective_size(level, self.factors)
            if rare > _SHARE or after < _EFFECTIVE * before:
                other = ", or ask for target='treated'" * bool(
                    arms.target.all() and level != arms.compared[0]
                )
                warn(
                    f"Overlap is poor: {rare:.0%} of the target have under a twentieth of the "
                    f"usual chance of {arms.describe(level)}, and its {before:,.0f} subjects "
                    f"count as {after:,.0f} when weighted. The estimate rests on a few subjects or "
                    "on extrapolation, and intervals may be too short. Keep only those for whom "
                    f"every treatment is plausible, through `covariates`{other}.",
                    WeightWarning,
                )
                return

    def balance(self, designs: Sequence[Design]) -> pd.DataFrame:
        """Return each term's standardised differences from the reference, and the sizes."""
        arms, records = self.arms, []
        (base, *others), weighted = arms.compared, arms.weights * self.factors
        members = {level: np.flatnonzero(arms.codes == level) for level in arms.compared}
        sizes = {level: arms.effective_size(level, self.factors) for level in arms.compared}
        for term, values in dict(x for design in designs for x in _columns(design)).items():
            plain, spread, after = {}, {}, {}
            for level, own in members.items():
                plain[level] = np.average(x := values[own], weights=arms.weights[own])
                spread[level] = np.average((x - plain[level]) ** 2, weights=arms.weights[own])
                after[level] = np.average(x, weights=weighted[own])
            for level in others:
                scale = np.sqrt((spread[level] + spread[base]) / 2) or np.nan
                differences = ((means[level] - means[base]) / scale for means in (plain, after))
                labels = term, arms.levels[level], arms.levels[base]
                records.append((*labels, *differences, sizes[level], sizes[base]))
        names = "term level reference before after ess ess_reference"
        return pd.DataFrame(records, columns=names.split())


def _columns(design: Design) -> Iterator[tuple[str, Floats]]:
    """Yield the columns of a model, and the base level of a factor with three or more."""
    rows = design.matrix.rows()[:, 0]
    for term in (term for term in design.side.terms if term.factors):
        fitted, places = design.factors[term.factors[0]], design.terms[term.label]
        if len(term.factors) == 1 and 1 < len(places) < len(fitted.levels or ()):
            assert fitted.levels is not None
            if (base := fitted.base()) is not None:
                own = design.codes(term.factors[0])[0] == fitted.levels.index(base)
                yield f"{term.label}[{base}]", own.astype(np.float64)
        yield from ((design.names[j], rows[j]) for j in places)
