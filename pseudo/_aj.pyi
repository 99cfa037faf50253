from ._base.types import Floats, Indices, States
from ._kernels._risk import Rewards, Steps

class Sweep:
    def __init__(
        self,
        steps: Steps,
        rewards: Rewards,
        initial: States,
        occupation: Floats,
        initial_delta: Floats,
        track: Indices,
        origin: float,
        exact: bool,
        first: int,
        last: int,
        block_length: int,
        trail: Floats | None = None,
    ) -> None: ...
    def aim(self, horizon: float, end_step: int) -> None: ...
    def advance(self, budget: int) -> int: ...
    def emit(self, out: Floats, rows: Indices, column: int, scale: float) -> Floats: ...
