"""Stata's numlists, such as "1/5", "100(100)400" and "10 20 to 50"."""

import re
from decimal import Decimal

from .. import _limits
from .._errors import DataError
from .._tables.columns import NUMBER

_TOKEN = re.compile(rf"{NUMBER.pattern}|to\b|[^\s,]")


def parse_numlist(text: str) -> list[float]:
    """Expand a numlist. Steps are taken in decimal, so that 0(0.1)0.3 ends at 0.3."""
    tokens = [match[0] for match in _TOKEN.finditer(text)]
    shape = "".join("n" if NUMBER.fullmatch(x) else {"to": ":", "n": "?"}.get(x, x) for x in tokens)
    values: list[Decimal] = []
    position = 0
    while position < len(tokens):
        match = re.match(r"nn:n|n\(n\)n|n\[n\]n|n/n|n", shape[position:])
        if match is None:
            raise DataError(
                f"The numlist {text!r} cannot be read at {tokens[position]!r}. Write it as in "
                "'1 2 5', '1/5', '100(100)400' or '10 20 to 50'."
            )
        piece = tokens[position : position + match.end()]
        first, *rest = (Decimal(x) for x in piece if NUMBER.fullmatch(x))
        last, step = rest[-1] if rest else first, Decimal(1)
        if len(rest) == 2:
            step = rest[0] - first if ":" in match[0] else rest[0]
        elif last < first:
            step = -step
        if not step or (last - first) / step < 0:
            raise DataError(f"In the numlist {text!r}, steps of {step} never reach {last}.")
        if len(values) + (last - first) / step >= _limits.NUMLIST:
            raise DataError(
                f"The numlist {text!r} has more than {_limits.NUMLIST:,} numbers. Use larger steps."
            )
        values += [first + step * k for k in range(int((last - first) / step) + 1)]
        position += match.end()
    return [float(value) for value in values]
