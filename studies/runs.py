"""Repeating a run through joblib, and summarising the runs with their Monte Carlo errors."""

import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import joblib
import numpy as np
import pandas as pd
from numpy.typing import NDArray

import pseudo

Floats: TypeAlias = NDArray[np.float64]
Run: TypeAlias = Callable[[np.random.Generator], Any]


@dataclass(frozen=True)
class Plan:
    """`quick` shows only that a study runs. The results do not depend on `jobs`."""

    quick: bool
    jobs: int

    def repeat(self, run: Run, runs: int, name: str) -> Floats:
        """Return a row of results per run. `name` seeds them.

        A run in which a model has no solution is left out, and a table gives the runs it has.
        """
        runs = min(runs, 3) if self.quick else runs
        seeds = np.random.SeedSequence(zlib.crc32(name.encode())).spawn(runs)
        results = joblib.Parallel(self.jobs)(joblib.delayed(_once)(run, seed) for seed in seeds)
        return np.array([result for result in results if result is not None], dtype=np.float64)


def _once(run: Run, seed: np.random.SeedSequence) -> Any:
    with warnings.catch_warnings():
        # A study that counts warnings asks for them itself.
        warnings.simplefilter("ignore", pseudo.PseudoWarning)
        try:
            return run(np.random.default_rng(seed))
        except pseudo.ConvergenceError:
            return None


def with_warnings(call: Callable[[], Any]) -> tuple[Any, bool]:
    """Return a call's result, and whether the package warned."""
    result, messages = with_messages(call)
    return result, bool(messages)


def with_messages(call: Callable[[], Any]) -> tuple[Any, list[str]]:
    """Return a call's result, and the texts of the package's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pseudo.PseudoWarning)
        return call(), [str(warning.message) for warning in caught]


def history(stays: pd.DataFrame) -> pseudo.History:
    """Declare what `pseudo.simulate` returns."""
    return pseudo.History.from_transitions(
        stays, id="id", stop="stop", from_state="from", to_state="to"
    )


def mean(values: NDArray[Any]) -> tuple[float, float]:
    """Return the mean over the runs, and its Monte Carlo error."""
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def variance(values: Floats) -> tuple[float, float]:
    """Return the variance over the runs, and its Monte Carlo error."""
    return mean((values - values.mean()) ** 2 * len(values) / (len(values) - 1))


def rmse(errors: Floats) -> tuple[float, float]:
    """Return the root mean square, and its Monte Carlo error."""
    square, error = mean(errors**2)
    return square**0.5, error / (2 * square**0.5)


def shown(figure: tuple[float, float], digits: int, scale: float = 1.0) -> str:
    """Return "0.123 (0.004)"."""
    return f"{scale * figure[0]:.{digits}f} ({scale * figure[1]:.{digits}f})"


def summarised(runs: Floats, truth: float) -> list[str]:
    """Return the truth, bias, SD and coverage of runs whose columns are estimate, lower, upper."""
    covered = np.mean((runs[:, 1] <= truth) & (truth <= runs[:, 2]))
    bias = shown(mean(runs[:, 0] - truth), 4)
    return [f"{truth:.3f}", bias, f"{runs[:, 0].std():.3f}", f"{100 * covered:.1f}"]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
