"""`joint`: one covariance for the coefficients of several fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.data import AnalysisData
from pseudo._analyses.inference import Inference, Layout, layout_of
from pseudo._base.errors import DataError, listing
from pseudo._base.types import Floats
from pseudo._inference.basis import gram
from pseudo._inference.intervals import SandwichLaw

from .fit import Fit, model_of
from .layout import in_block
from .model import Model


def joint(*fits: Fit, names: Sequence[str] | None = None) -> Inference:
    """Combine fits to the same subjects, as Stata's suest does, for tests across them.

    Fits may differ in outcome, link, terms and subjects. They are matched by their clusters:
    ids, or where there are none the table's index, provided that rows of the same index agree
    in the tables' common columns. Each keeps its own standard errors.

    Parameters
    ----------
    *fits : Fit
        Two or more results of `glm`, with any variance but the bootstrap's.
    names : list of str, optional
        A name for each fit; by default fit1, fit2, ...

    Returns
    -------
    Inference
        All the coefficients, called ``<name>:<term>``, with one covariance.

    See Also
    --------
    glm : Fit one model, to one outcome or several.
    pool : Combine fits of one model to imputed tables.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> relapse, death = (
    ...     pseudo.glm("pseudo ~ fab", pseudo.observations(history, outcome, at=530))
    ...     for outcome in (pseudo.cumulative_incidence(1), pseudo.cumulative_incidence(2))
    ... )
    >>> both = pseudo.joint(relapse, death, names=["relapse", "death"])
    >>> both.t_test("relapse:fab + death:fab").effect.round(4)
    array([0.208])
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise TypeError("joint takes two or more results of glm, as in joint(fit_a, fit_b).")
    if names is None:
        names = [f"fit{number}" for number in range(1, len(fits) + 1)]
    names = list(names)
    if len(set(names)) != len(fits) or len(names) != len(fits):
        raise DataError(f"Give {len(fits)} different names, one for each fit.")
    _check_clusters([model_of(fit) for fit in fits])
    return Joint(dict(zip(names, fits, strict=True)))


class Joint(Inference):
    """Several fits with one covariance, whose table has each in turn."""

    def __init__(self, fits: Mapping[str, Fit]) -> None:
        models = [model_of(fit) for fit in fits.values()]
        influence, some_shared = _stacked_influence(models)
        names: list[str] = []
        terms = {}
        aliases = {}
        facts = {}
        for name, model in zip(fits, models, strict=True):
            for term, places in model.design.terms.items():
                terms[f"{name}:{term}"] = [len(names) + place for place in places]
            for term, factors in model.design.aliases().items():
                aliases[f"{name}:{term}"] = [[name], *factors]
            names += [f"{name}:{coefficient}" for coefficient in model.design.names]
            own = model.facts()
            origins = [f"from {own[x]}" for x in ("Landmark", "Origin") if x in own]
            facts[name] = "; ".join(
                [" ".join([own["Outcome"], *origins]), own["Link"], own["Variance"]]
            )
        facts["Clusters"] = f"{influence.shape[1]:,}"
        independent = "The fits have no cluster in common, and are taken as independent."
        super().__init__(
            title="Joint model",
            facts=facts,
            names=names,
            terms=terms,
            estimates=np.concatenate([model.estimates for model in models]),
            covariance=gram(influence),
            df=min((model.df for model in models if model.df is not None), default=None),
            notes=[] if some_shared else [independent],
            noise=np.concatenate([model.noise for model in models]),
            aliases=aliases,
        )
        self._fits = fits

    def _law_of(self, matrix: Floats) -> SandwichLaw:
        """Take the worst of the fits' laws, each for its own part of the combinations."""
        models = [model_of(fit) for fit in self._fits.values()]
        parts = np.hsplit(matrix, np.cumsum([len(model.estimates) for model in models[:-1]]))
        laws = [model.law_of(part) for model, part in zip(models, parts, strict=True) if part.any()]
        return SandwichLaw(
            min(law.mean for law in laws), min(law.df for law in laws), laws[0].of_subjects
        )

    def _layout(self, labels: Mapping[Any, str]) -> Layout:
        rows = []
        headings = set()
        first = 0
        for name, fit in self._fits.items():
            layout = layout_of(fit, labels)
            rows += in_block(layout.rows, labels.get(name, name), first)
            headings.add((layout.headings, layout.are_shares))
            first += len(fit.params)
        words, are_shares = headings.pop()
        return Layout(rows) if headings else Layout(rows, words, are_shares=are_shares)


def _stacked_influence(models: Sequence[Model]) -> tuple[Floats, bool]:
    """Return all influences by [coefficient, cluster], and whether some fits share a cluster.

    A cluster has no influence on a fit that it is not in.
    """
    keys, influences = [], []
    for model in models:
        if model.variance.influence is None or model.variance.keys is None:
            raise DataError("Bootstrap fits cannot be combined. Use cov_type='corrected' instead.")
        keys.append(model.variance.keys.to_flat_index())
        influences.append(model.variance.influence.along(np.eye(len(model.estimates))))
    all_keys = keys[0].append(keys[1:]).unique()
    stacked = np.zeros((sum(map(len, influences)), len(all_keys)))
    first = 0
    for of_fit, influence in zip(keys, influences, strict=True):
        stacked[first : first + len(influence), all_keys.get_indexer(of_fit)] = influence
        first += len(influence)
    return stacked, len(all_keys) < sum(map(len, keys))


def _check_clusters(models: Sequence[Model]) -> None:
    """Refuse fits whose clusters cannot be matched."""
    clustered_by = {model.data.clusters.by for model in models}
    if len(clustered_by) > 1:
        raise DataError(
            f"The fits are clustered differently, by {listing(sorted(clustered_by))}, so their "
            "subjects cannot be matched. Give them the same `id` or `cluster`."
        )
    unkeyed = [model.data for model in models if model.data.unkeyed_table is not None]
    for one, other in combinations(unkeyed, 2):
        _check_same_rows(one, other)


def _check_same_rows(one: AnalysisData, other: AnalysisData) -> None:
    """Refuse tables in which one index or position stands for different subjects."""
    first, second = _by_row_key(one), _by_row_key(other)
    outcomes = {*one.left.names, *other.left.names}
    outcomes |= {*first.attrs.get("pseudo", ()), *second.attrs.get("pseudo", ())}
    same_length = len(first) == len(second)
    first, second = first.align(second, join="inner")
    common = [name for name in first.columns if name not in outcomes]
    differing = [
        name
        for name in common
        if not first[name].astype(object).equals(second[name].astype(object))
    ]
    cannot_tell = len(first) > 0 and not common and not same_length
    if differing or cannot_tell:
        raise DataError(
            "The fits have no ids, and rows at the same index or position are not the same "
            f"subjects: the tables differ in {listing(differing) or 'length'}. Give both the same "
            "`id` or `cluster`."
        )


def _by_row_key(data: AnalysisData) -> pd.DataFrame:
    """Return a fit's table, indexed as its clusters are."""
    assert data.unkeyed_table is not None
    table = data.unkeyed_table.frame
    table = table.loc[:, ~table.columns.duplicated()]
    return table if table.index.is_unique else table.reset_index(drop=True)
