"""The chance of each treatment, the weights that follow from it, and the balance they give."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, WeightWarning, listing
from pseudo._base.findings import Finding
from pseudo._base.types import Floats
from pseudo._inference.basis import Basis
from pseudo._inference.factored import Factored
from pseudo._inference.multinomial import Multinomial, NoSolution
from pseudo._inference.sandwich import batches, leave_clusters_out
from pseudo._inference.vectors import Subjects, Vectors
from pseudo._inputs.formulas.model_matrix import Design

from .arms import Arms

_NO_CHANCE = 1e-6  # a propensity that is 0 in the limit ends far below this
_RARE = 20  # a level is rare for a subject whose chance of it is so many times below the usual
_SHARE = 0.02  # of the target, for whom a level may be rare
_EFFECTIVE = 0.2  # of a level's size, which weighting must leave
_ENOUGH = 30  # subjects, in effect, whatever their share of the level

_ROUNDING = 1e-13  # of a mean square: a smaller variance is 0


class Propensity:
    """A multinomial logit of the treatment A, whose propensities are e_a = P(A = a | Z).

    A subject of level a gets the weight  h / e_a,  so that each level stands for the target, whose
    density is h. That is P(target | Z), or for the overlap  1 / (the sum of 1 / e_a).
    """

    def __init__(self, arms: Arms, design: Design) -> None:
        self.arms = arms
        basis = Basis.of(design.matrix, arms.weights, design.names)
        self._model = model = Multinomial(
            matrix=basis.matrix,
            category=arms.codes,
            weights=arms.weights.values,
            n_categories=len(arms.levels),
        )
        coefficients, floor = self._solve(model, basis)
        point = model.evaluate(coefficients)
        self._residuals = point.residuals  # w ([A = k] - e_k), by [level after the first, subject]
        self._information = model.information(point.probabilities)
        self._information += floor * np.eye(len(self._information))

        self.propensities = np.exp(model.log_probabilities(coefficients))  # [level, subject]
        np.maximum(self.propensities, np.finfo(float).tiny, out=self.propensities)
        # The parts are  e_k + d log h / d eta_k,  where eta_k is the linear predictor of level k.
        parts = np.zeros(self.propensities.shape)
        if arms.target == "overlap":
            least = self.propensities[arms.compared].min(axis=0)  # which keeps 1 / e in range
            parts[arms.compared] = least / self.propensities[arms.compared]
            self._of_target = least / parts.sum(axis=0)
        else:
            parts[arms.in_target] = self.propensities[arms.in_target]
            self._of_target = parts.sum(axis=0)
        self._parts = (parts / parts.sum(axis=0))[1:]
        of_own_level = self.propensities[arms.codes, np.arange(len(arms.codes))]
        self.weights = self._of_target / of_own_level

    def target_weights(self) -> Floats:
        """Return w T for each subject. In the overlap, T is the density h."""
        if self.arms.target != "overlap":
            return self.arms.target_weights()
        return np.where(self._of_target > _NO_CHANCE, self.arms.weights.values * self._of_target, 0)

    def _solve(self, model: Multinomial, basis: Basis) -> tuple[Floats, float]:
        """Return the coefficients, and what the information needs to have an inverse.

        A chance may be 0, unless it is that of a compared level for somebody in the target.
        """
        arms = self.arms
        try:
            return model.solve(), 0.0
        except NoSolution as error:
            direction = error.direction
        with suppress(NoSolution):
            coefficients = model.solve(to_the_limit=True)
            of_target = model.log_probabilities(coefficients)[:, arms.in_target[arms.codes]]
            has_chances = np.exp(of_target[arms.compared]).min(axis=0) > _NO_CHANCE
            if has_chances.any() if arms.target == "overlap" else has_chances.all():
                return coefficients, model.least_curvature
        terms = [name for name in basis.involved(direction) if name != "Intercept"]
        of_others = ""
        if arms.in_target.all() and len(arms.compared) < len(arms.levels):
            of_others = " The levels that are not compared count too, unless target='treated'."
        if arms.target != "overlap":
            of_others += " Or ask for target='overlap', which gives them no weight."
        raise DataError(
            f"{listing(terms or basis.names)} predicts {arms.name!r} perfectly for some "
            "subjects, so nobody like them shows what the other treatment would do. Leave "
            "those subjects out with history.subset, or merge their category with another."
            f"{of_others}"
        )

    def influence(self, level: int, with_weight: Floats, with_target: Floats) -> Floats:
        """Return each subject's effect, through this model, on a sum over the subjects.

        Some summands are proportional to the weights of one level, and the others to T. The effect
        is  (gradient of the sum)' information⁻¹ (the subject's score).
        """
        is_level = np.arange(1, len(self.propensities)) == level
        slopes = (self._parts - is_level[:, None]) * with_weight  # in eta, by [k, subject]
        if self.arms.target == "overlap":  # elsewhere T is not fitted
            slopes += (self._parts - self.propensities[1:]) * with_target
        gradient = self._model.totals(slopes)  # [level after the first, term]
        if self.arms.hc3:
            own_gradients = slopes[:, None] * self._model.vectors
            return self.arms.clusters.effects_on_others(
                gradient.ravel(), own_gradients.reshape(gradient.size, -1), self._changes
            )
        solved = np.linalg.solve(self._information, gradient.ravel()).astype(float)
        # A subject's score for level k is its residual for k times its terms.
        return np.asarray(
            np.einsum(
                "ks,ks->s", self._model.combined(solved.reshape(gradient.shape)), self._residuals
            )
        )

    @cached_property
    def _changes(self) -> Floats:
        """The change in the coefficients from leaving out a copy of each cluster, to one step.

        A subject's information is  w (sum over the levels k of e_k d_k d_k') ⊗ z z',  where d_k
        is the indicator of level k less the propensities.
        """
        clusters, n_levels = self.arms.clusters, len(self.propensities)
        weights = clusters.of_one_copy(self.arms.weights.values)
        terms = self._model.vectors  # [term, subject]
        whiten = np.linalg.inv(np.linalg.cholesky(self._information))

        def rows_of(subjects: Subjects) -> Floats:
            e = self.propensities[:, subjects]
            d = np.eye(n_levels)[1:, :, None] - e[1:, None]  # [level after the first, k, subject]
            rows = (d * np.sqrt(e * weights[subjects]))[:, None] * terms[:, None, subjects]
            return np.asarray(np.tensordot(whiten, rows.reshape(len(whiten), *e.shape), 1))

        scores = whiten @ np.vstack(
            [clusters.sum(residual * terms) for residual in self._residuals]
        )
        for batch in batches(clusters, len(whiten) * n_levels):
            rows = rows_of(batch.subjects).reshape(len(whiten), -1, batch.n_clusters)
            scores[:, batch.clusters] = leave_clusters_out(rows, scores[:, batch.clusters])
        return np.asarray(whiten.T @ scores / clusters.copies.values)

    def check_overlap(self) -> list[Finding]:
        """Find a level in which few are like a part of the target."""
        arms, target = self.arms, self.target_weights()
        for level in arms.compared:
            usual_weight = target.sum() / arms.weights_in(level).sum()
            is_rare = self._of_target > _RARE * usual_weight * self.propensities[level]
            rare_share = target @ is_rare / target.sum()
            size = arms.effective_size(level)
            weighted_size = arms.effective_size(level, self.weights)
            is_poor = rare_share > _SHARE or weighted_size < _EFFECTIVE * size
            if not is_poor or (arms.target == "overlap" and weighted_size >= _ENOUGH):
                continue

            remedy = (
                "Ask for target='overlap', the effect in those who could have had any treatment"
            )
            if arms.target == "all" and level != arms.compared[0]:
                remedy += ", or for target='treated'"
            cause = f"{rare_share:.0%} of the target have under a twentieth of the usual chance of"
            if arms.target == "overlap":
                cause, remedy = (
                    "few could have had another than",
                    "Only more such subjects can help",
                )
            elif rare_share <= _SHARE:
                largest = self.weights[arms.codes == level].max()
                cause = f"a few have weights of up to {largest:,.0f} in"
                remedy += (
                    ". If weights() shows them to have an extreme covariate, take its logarithm or "
                    "clip it instead"
                )
            message = (
                f"Overlap is poor: {cause} {arms.describe(level)}, and its {size:,.0f} subjects "
                f"count as {weighted_size:,.0f} when weighted. The estimate rests on a few "
                f"subjects or on extrapolation, and intervals may be too short. {remedy}."
            )
            return [Finding("poor overlap", message, WeightWarning, (remedy,))]
        return []


class _Moments(NamedTuple):
    """Of one term, by compared level."""

    means: Floats
    variances: Floats
    weighted_means: Floats


def balance(propensity: Propensity, designs: Iterable[Design]) -> pd.DataFrame:
    """Return each term's standardised differences from the reference, and the effective sizes.

    The standardised difference of level a from the reference 0 is
    (mean_a - mean_0) / sqrt((variance_a + variance_0) / 2),  with the variances before weighting.
    """
    arms = propensity.arms
    reference, *others = arms.compared
    sizes = {level: arms.effective_size(level, propensity.weights) for level in arms.compared}
    before = np.array([arms.weights_in(level) for level in arms.compared])  # [level, subject]
    after = before * propensity.weights
    shares = [weights / weights.sum(axis=1, keepdims=True) for weights in (before, after)]

    of_terms = {term: of_term for design in designs for term, of_term in _terms(design, *shares)}
    rows = []
    for term, (means, variances, weighted_means) in of_terms.items():
        for place, level in enumerate(others, start=1):
            spread = np.sqrt((variances[place] + variances[0]) / 2) or np.nan
            rows.append(
                {
                    "term": term,
                    "level": arms.levels[level],
                    "reference": arms.levels[reference],
                    "before": (means[place] - means[0]) / spread,
                    "after": (weighted_means[place] - weighted_means[0]) / spread,
                    "ess": sizes[level],
                    "ess_reference": sizes[reference],
                }
            )
    return pd.DataFrame(rows)


def _terms(design: Design, before: Floats, after: Floats) -> Iterator[tuple[str, _Moments]]:
    """Yield the columns of a model, and the base level of a factor with three or more."""
    of_columns = _moments(design.matrix, before, after)
    for term in design.side.terms:
        if not term.factors:  # the intercept
            continue
        factor, places = term.factors[0], design.terms[term.label]
        fitted = design.factors[factor]
        levels = fitted.levels or []
        lacks_its_base = len(term.factors) == 1 and 1 < len(places) < len(levels)
        if lacks_its_base and fitted.base() is not None:
            in_base = design.codes(factor) == levels.index(fitted.base())
            (of_base,) = _moments(Factored.of(in_base.astype(np.float64)), before, after)
            yield f"{term.label}[{fitted.base()}]", of_base
        for place in places:
            yield design.names[place], of_columns[place]


def _moments(matrix: Factored, before: Floats, after: Floats) -> list[_Moments]:
    """Return those of each column. The subjects' shares in a level are by [level, subject]."""
    vectors, loadings = matrix.shared, matrix.loadings[0]
    means = vectors.totals(before)  # [level, vector]

    # The dense vectors are centred, so that no digits are lost in  mean square - squared mean.
    centre = np.where(np.arange(len(vectors)) < len(vectors.dense), means[0], 0.0)

    def products_in(piece: slice) -> Floats:
        part = vectors.take(piece)
        centred = part.dense - centre[: len(part.dense), None]
        return Vectors(centred, part.coded).products(before[:, piece])

    products = np.asarray(sum(matrix.over_pieces(products_in)))  # [level, vector, vector]
    mean_squares = ((products @ loadings) * loadings).sum(axis=1)  # [level, column]
    variances = mean_squares - ((means - centre) @ loadings) ** 2
    variances[variances <= _ROUNDING * mean_squares] = 0.0
    columns = (means @ loadings).T, variances.T, (vectors.totals(after) @ loadings).T
    return [_Moments(*of_column) for of_column in zip(*columns, strict=True)]
