from pseudo._base.types import Floats, States

from ._risk import Rewards, Steps

def derivatives(
    steps: Steps,
    rewards: Rewards,
    initial: States,
    occupation: Floats,
    initial_delta: Floats,
    outcome: int,
    origin: float,
    horizon: float,
    end_step: int,
    out: Floats,
) -> float: ...
