from ._arrays import Floats, Indices, States

class Jackknife:
    def __init__(
        self,
        order: Indices,
        time: Floats,
        cause: States,
        weights: Floats | None,
        state: int,
        exact: bool,
    ) -> None: ...
    def emit(
        self,
        out: Floats,
        horizon: float,
        until: float,
        estimate: float,
        base: Floats,
        slope: Floats,
        scale: float,
    ) -> float: ...
