from pseudo._base.types import Floats, Indices, States

from ._risk import Rewards, Steps

class Curve:
    def __init__(
        self,
        steps: Steps,
        rewards: Rewards,
        initial: States,
        occupation: Floats,
        initial_delta: Floats,
        mass: Floats,
        origin: float,
        trail: Floats | None,
    ) -> None: ...
    def advance(
        self, times: Floats, until: Floats, pairs: Indices, estimates: Floats, covariances: Floats
    ) -> None: ...
