from pseudo._base.types import Codes, Floats, Indices, States

MOST_REASONS: int

def add_rows(
    out: Floats, to: Indices | None, factor: Floats, values: Floats, source: Indices | None
) -> None: ...
def accumulate_rows(values: Floats, backwards: bool) -> None: ...
def sum_others(offsets: Indices, values: Floats, later: bool) -> Floats: ...
def occupy(
    time: Floats, source: States, target: States, hazard: Floats, initial: Floats
) -> Floats: ...
def expect(
    time: Floats, source: States, target: States, hazard: Floats, gain: Floats, expected: Floats
) -> None: ...

class Exponentials:
    def __init__(
        self,
        stays: Floats,
        x: Floats,
        y: Floats,
        classes: Indices,
        opening: Codes,
        begin: Codes,
        closing: Codes,
        end: Codes,
    ) -> None: ...
    def over_stays(self, values: Floats) -> Floats: ...
    def over_rows(self, values: Floats) -> Floats: ...
