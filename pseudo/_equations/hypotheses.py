"""Linear hypotheses about coefficients, from text or from a matrix."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from .._arrays import Floats
from .._errors import DataError, listing, suggestion


def restrictions(
    hypothesis: Any, names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> tuple[Floats, Floats]:
    """Return R and q of the hypothesis R @ params = q."""
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and texts and all(isinstance(x, str) for x in texts):
        parts = [_from_text(text, names, terms) for text in texts]
        return np.vstack([r for r, _ in parts]), np.concatenate([q for _, q in parts])
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
    matrix, values = hypothesis if is_pair else (hypothesis, 0.0)
    matrix = np.atleast_2d(np.asarray(matrix, dtype=np.float64))
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise DataError(f"The hypothesis needs a column for each of the {len(names)} coefficients.")
    return matrix, np.broadcast_to(np.ravel(values), len(matrix)).astype(np.float64)


def _unspaced(term: str) -> str:
    """formulaic respells the spaces, quotes and backticks of a term."""
    return re.sub(r"[\s`]", "", term).replace('"', "'")


def _from_text(
    text: str, names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> tuple[Floats, Floats]:
    whole = {_unspaced(term): places for term, places in terms.items()}
    if _unspaced(text) in whole and text.strip() not in names:
        matrix = np.eye(len(names))[list(whole[_unspaced(text)])]
        return matrix, np.zeros(len(matrix))
    # Names hold brackets, signs and commas, so they make way for plain ones before parsing.
    spelt = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])`?({spelt})`?(?!\w)", lambda m: f"b_{names.index(m[1])}_", text)
    equations = []
    for part in plain.split(","):
        first, *others = part.split("=")
        equations += [f"{first} = {other}" for other in others] or [first]
    try:
        parsed = LinearConstraints.from_spec(
            ", ".join(equations), variable_names=[f"b_{j}_" for j in range(len(names))]
        )
    except (FormulaicError, KeyError, RuntimeError, SyntaxError, ValueError) as error:
        raise DataError(
            f"The hypothesis {text!r} cannot be read.{suggestion(text, names)} Write it as in "
            f"'a = b, c = 0', with the coefficients {listing(names, 20)}."
        ) from error
    return np.array(parsed.constraint_matrix, float), np.array(parsed.constraint_values, float)
