from pseudo._base.types import Array, Floats, Indices, States

def list_moves(
    offsets: Indices,
    start: Floats,
    stop: Floats,
    source: States,
    target: States,
    repeats: Array | None,
    n_states: int,
    origin: float,
    horizon: float,
) -> tuple[Array, States]: ...

class Steps:
    n_steps: int
    n_states: int
    def __init__(
        self, moves: Array, initial: States, weights: Floats | None, n_states: int
    ) -> None: ...
    def count_until(self, time: float) -> int: ...

class Rewards:
    n_totals: int
    def __init__(self, duration: Floats, count: Floats, readout: Floats) -> None: ...
