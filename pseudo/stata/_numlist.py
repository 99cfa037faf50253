"""Stata's numlists, such as "1/5", "100(100)400" and "10 20 to 50"."""

import re
from decimal import Decimal

from pseudo._base import limits
from pseudo._base.errors import DataError
from pseudo._inputs.tables.text import NUMBER

_TOKEN = re.compile(rf"{NUMBER.pattern}|to\b|[^\s,]")
# The ranges "10 20 to 50", "10(10)50", "10[10]50" and "1/5", or one number, in `_symbol`s.
_RANGE = re.compile(r"nn:n|n\(n\)n|n\[n\]n|n/n|n")


def parse_numlist(text: str) -> list[float]:
    """Expand a numlist. Steps are taken in decimal, so that 0(0.1)0.3 ends at 0.3."""
    tokens = [match[0] for match in _TOKEN.finditer(text)]
    symbols = "".join(map(_symbol, tokens))
    values: list[Decimal] = []
    position = 0
    while position < len(tokens):
        match = _RANGE.match(symbols, position)
        if match is None:
            raise DataError(
                f"The numlist {text!r} cannot be read at {tokens[position]!r}. Write it as in "
                "'1 2 5', '1/5', '100(100)400' or '10 20 to 50'."
            )
        numbers = [
            Decimal(token) for token in tokens[position : match.end()] if NUMBER.fullmatch(token)
        ]
        first = numbers[0]
        last = numbers[-1]
        step = _step(numbers, form=match[0])
        if not step or (last - first) / step < 0:
            raise DataError(f"In the numlist {text!r}, steps of {step} never reach {last}.")
        n_steps = (last - first) / step
        if len(values) + n_steps >= limits.NUMLIST:
            raise DataError(
                f"The numlist {text!r} has more than {limits.NUMLIST:,} numbers. Use larger steps."
            )
        values += [first + step * k for k in range(int(n_steps) + 1)]
        position = match.end()
    return [float(value) for value in values]


def _symbol(token: str) -> str:
    """Return one character for a token: "n" for a number, ":" for "to", or else the sign itself."""
    if NUMBER.fullmatch(token):
        return "n"
    return {"to": ":", "n": "?"}.get(token, token)


def _step(numbers: list[Decimal], form: str) -> Decimal:
    if form == "nn:n":
        return numbers[1] - numbers[0]
    if len(numbers) == 3:
        return numbers[1]
    return Decimal(-1) if numbers[-1] < numbers[0] else Decimal(1)
