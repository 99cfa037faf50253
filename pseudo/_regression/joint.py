"""`joint`: one covariance for the coefficients of several fits."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._equations.basis import gram
from .._equations.inference import Inference, Layout, Row, layout_of
from .._errors import DataError, listing
from .._model_data.parts import Provenance
from .fit import Fit, model_of


def joint(*fits: Fit, names: Sequence[str] | None = None) -> Inference:
    """Combine fits to the same subjects, as Stata's suest does, for tests across them.

    Fits may differ in outcome, link, terms and subjects. They are matched by their clusters:
    ids, or where there are none the table's index, provided that rows of the same index agree
    in the tables' common columns. Each keeps its own standard errors.
    Coefficients are called ``<name>:<term>``, with `names` by default fit1, fit2, ...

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
    names = [f"fit{j + 1}" for j in range(len(fits))] if names is None else list(names)
    if len(set(names)) != len(fits) or len(names) != len(fits):
        raise DataError(f"Give {len(fits)} different names, one for each fit.")
    models = [model_of(fit) for fit in fits]
    matched = {model.data.numbers.clusters.by for model in models}
    if len(matched) > 1:
        raise DataError(
            f"The fits are clustered differently, by {listing(sorted(matched))}, so their subjects "
            "cannot be matched. Give them the same `id` or `cluster`."
        )
    for pair in combinations(
        (
            model.data.provenance
            for model in models
            if model.data.provenance.unkeyed_table is not None
        ),
        2,
    ):
        _check_same_rows(*pair)
    keys, influences = [], []
    for model in models:
        if model.variance.influence is None or model.variance.keys is None:
            raise DataError("Bootstrap fits cannot be combined. Use cov_type='corrected' instead.")
        keys.append(model.variance.keys.to_flat_index())
        influences.append(model.variance.influence)
    everybody = keys[0].append(keys[1:]).unique()
    if len(everybody) == sum(map(len, keys)):
        notes = ["The fits have no cluster in common, and are taken as independent."]
    else:
        notes = []
    stacked = np.zeros((sum(map(len, influences)), len(everybody)))
    labels: list[str] = []
    terms: dict[str, list[int]] = {}
    facts = {}
    for name, model, key, influence in zip(names, models, keys, influences, strict=True):
        first = len(labels)
        stacked[first : first + len(influence), everybody.get_indexer(key)] = influence
        labels += [f"{name}:{label}" for label in model.design.names]
        terms |= {
            f"{name}:{term}": [first + j for j in js] for term, js in model.design.terms.items()
        }
        facts[name] = "; ".join(model.facts[fact] for fact in ("Outcome", "Link", "Variance"))
    facts["Clusters"] = f"{len(everybody):,}"
    df = min((model.df for model in models if model.df is not None), default=None)
    estimates = np.concatenate([model.estimates for model in models])
    given = "Joint model", facts, labels, terms, estimates, gram(stacked), df, notes
    return Joint(dict(zip(names, fits, strict=True)), *given)


class Joint(Inference):
    """Several fits with one covariance, whose table has each in turn."""

    def __init__(self, fits: Mapping[str, Fit], *inference: Any) -> None:
        super().__init__(*inference)
        self._fits = fits

    def _layout(self, labels: Mapping[Any, str]) -> Layout:
        rows, headings, first = [], set(), 0
        for name, fit in self._fits.items():
            layout = layout_of(fit, labels)
            for x in layout.rows:
                place = None if x.place is None else first + x.place
                rows.append(
                    Row(f"{labels.get(name, name)}: {x.variable}", x.level, x.subjects, place)
                )
            headings.add(layout.headings)
            first += len(fit.params)
        return Layout(rows, *headings) if len(headings) == 1 else Layout(rows)


def _check_same_rows(*pair: Provenance) -> None:
    """Refuse tables in which one index or position stands for different subjects."""
    frames, outcomes = [], set()
    for rows in pair:
        assert rows.unkeyed_table is not None
        frame = rows.unkeyed_table.loc[:, ~rows.unkeyed_table.columns.duplicated()]
        frames.append(frame if frame.index.is_unique else frame.reset_index(drop=True))
        outcomes |= {*rows.outcome_columns, *frame.attrs.get("pseudo", ())}
    a, b = frames[0].align(frames[1], join="inner")
    names = [name for name in a.columns if name not in outcomes]
    differ = [name for name in names if not a[name].astype(object).equals(b[name].astype(object))]
    if differ or (len(a) and not names and len(frames[0]) != len(frames[1])):
        raise DataError(
            "The fits have no ids, and rows at the same index or position are not the same "
            f"subjects: the tables differ in {listing(differ) or 'length'}. Give both the same "
            "`id` or `cluster`."
        )
