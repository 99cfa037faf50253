"""Work that is repeated at each landmark, or in each subgroup, and what it has to say."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import ConvergenceError, DataError, PseudoWarning, holding_warnings, warn

_OPENING = 3  # words, by which one kind of warning is told from another
_MOST_PLACES = 6


class Repeats:
    """Names the place in any error, and gives each kind of warning once, when the block ends."""

    def __init__(self) -> None:
        self._kinds: dict[tuple[type[PseudoWarning], str], list[tuple[str, str]]] = {}
        self._n_places = 0

    def __enter__(self) -> "Repeats":
        return self

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Do the work of one place, such as "at landmark 2". Without a name, nothing is changed."""
        if not place:
            yield
            return
        self._n_places += 1
        try:
            with holding_warnings() as held:
                yield
        except (DataError, ConvergenceError) as error:
            raise type(error)(f"{_capitalised(place)}: {error}") from None
        for message, category, about in held:
            opening = " ".join(re.findall(r"[A-Za-z]+", message)[:_OPENING] + list(about))
            self._kinds.setdefault((category, opening), []).append((place, message))

    def __exit__(self, error: object, *_: object) -> None:
        for (category, _opening), found in self._kinds.items() if error is None else ():
            places = list(dict.fromkeys(place for place, _message in found))
            messages = list(dict.fromkeys(message for _place, message in found))
            if len(found) >= self._n_places * len(messages) and self._n_places > 1:
                for message in messages:  # they are the same everywhere
                    warn(message, category)
                continue
            others = "; ".join(places[1 : _MOST_PLACES + 1])
            if len(places) > _MOST_PLACES + 1:
                others += "; ..."
            likewise = f" Likewise {others}." if others else ""
            warn(f"{_capitalised(places[0])}: {messages[0]}{likewise}", category)


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]
