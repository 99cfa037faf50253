"""What a call says, in its warnings and its refusal."""

import re
import warnings

import pytest

import pseudo


def heard(call):
    """Return the result of a call, or None if it is refused, and all that pseudo said."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result, refusal = call(), []
        except (pseudo.DataError, pseudo.ConvergenceError) as error:
            result, refusal = None, [str(error)]
    said = [str(x.message) for x in caught if issubclass(x.category, pseudo.PseudoWarning)]
    return result, " ".join(said + refusal)


def assert_right_or_told(call, right, cause):
    """Pass if the call gives the right value, or if a message matches the pattern of the cause."""
    result, said = heard(call)
    if not re.search(cause, said):
        assert result == pytest.approx(right), said
