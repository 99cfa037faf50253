from pseudo._base.types import Floats, Indices, States

class Exits:
    def __init__(
        self, order: Indices, time: Floats, cause: States, weights: Floats | None, state: int
    ) -> None: ...

class Jackknife:
    estimates: memoryview
    def __init__(
        self,
        exits: Exits,
        level: Floats,
        duration: Floats,
        count: Floats,
        origin: float,
        horizons: Floats,
        until: Floats,
        exact: bool,
    ) -> None: ...
    def emit(self, out: Floats, columns: Indices, scale: float, first: int, last: int) -> None: ...
