"""A failure here means that formulaic changed a name on which formulas/unpublished.py relies."""

import numpy as np
from cohorts import close
from formulaic import Formula

from pseudo._inputs.formulas import unpublished
from pseudo._inputs.formulas.unpublished import TRANSFORMS

X = np.arange(8.0)


def test_a_stateful_transform_keeps_what_it_learnt():
    assert unpublished.is_stateful(TRANSFORMS["center"])
    assert not unpublished.is_stateful(TRANSFORMS["log"])
    center = unpublished.with_state(TRANSFORMS["center"], {})
    close(center(X), X - 3.5)
    close(center(X[:2]), X[:2] - 3.5)


def test_the_state_of_a_spline_has_its_knots():
    state = {}
    unpublished.with_state(TRANSFORMS["cr"], state)(X, df=3)
    assert unpublished.knots_in(state) == ([3.5], 0, 7)


def test_the_columns_of_a_spline():
    spline = unpublished.with_state(TRANSFORMS["bs"], {})(X, df=4, include_intercept=True)
    assert unpublished.spans_intercept(spline)
    assert type(unpublished.unwrapped(spline)) is dict
    close(sum(unpublished.named_columns(spline).values()), np.ones(8))


def test_the_kinds_of_factors():
    factors = [term.factors[0] for term in Formula("x + log(x)")]
    assert list(map(unpublished.kind_of, factors)) == ["literal", "lookup", "python"]


def test_contrasts():
    contr, levels = TRANSFORMS["contr"], ["a", "b"]
    assert unpublished.given_base(contr.treatment()) is None
    assert unpublished.given_base(contr.treatment("b")) == "b"
    assert unpublished.base_level(contr.SAS(), levels) == "b"
    assert unpublished.base_level(contr.sum(), levels) is None
    names, fields, matrix = unpublished.coded(levels, contr.sum(), True, "g")
    assert (names, fields, matrix.tolist()) == (["g[S.a]"], ["a"], [[1, -1]])


def test_the_blocks_of_full_rank():
    blocks = unpublished.full_rank_blocks([(), (0,), (0, 1)], [True, False])
    assert blocks == [[()], [((0, True),)], [((0, False), (1, False))]]
