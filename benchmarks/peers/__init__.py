"""Other packages, each timed in a process of its own so that it can be stopped.

An adapter gets a folder, the name of a task and a number of repeats. It reads the columns from
`<name>.column`, as doubles, and writes `answer` (doubles, row by row), `seconds` (doubles),
`version`, and `status` (Linux's account of its memory). It exits with ABSENT if its package is
not installed. A task that takes more than ten seconds is not repeated.
"""

import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

ABSENT = 3
_HERE = Path(__file__).parent
_ADAPTERS = {
    "PyPI": [sys.executable, str(_HERE / "pypi.py")],
    "R": ["Rscript", str(_HERE / "cran.R")],
}


@dataclass(frozen=True)
class Outcome:
    """What became of a peer. Without `seconds`, `note` says why."""

    name: str
    note: str = ""
    seconds: float | None = None
    peak_bytes: float | None = None  # resident, of the whole process


def run(
    task: str,
    data: pd.DataFrame,
    expected: NDArray[np.float64],
    tolerance: float | NDArray[np.float64],
    repeats: int,
    limit: float,
) -> Outcome:
    """Time a task such as "R prodlim jackknife", if it gives `expected` within `limit` seconds.

    A `tolerance` that is an array holds standard errors.
    """
    source, package, function = task.split()
    name, command = f"{source} {package}", _ADAPTERS[source]
    if shutil.which(command[0]) is None:
        return Outcome(name, "absent")
    with tempfile.TemporaryDirectory() as folder:
        for column in data:
            data[column].to_numpy(np.float64).tofile(Path(folder, f"{column}.column"))
        try:
            done = subprocess.run(
                [*command, folder, task, str(repeats)],
                timeout=limit,
                capture_output=True,
                text=True,
            )
        except subprocess.TimeoutExpired:
            return Outcome(name, f"stopped after {limit:g} s")
        if done.returncode:
            reason = " ".join(done.stderr.split()[-30:])
            return Outcome(name, "absent" if done.returncode == ABSENT else f"failed: {reason}")
        name += f" {Path(folder, 'version').read_text().strip()}, {function}"
        difference = np.abs(np.fromfile(Path(folder, "answer")) - expected.ravel())
        agreement = f"{difference.max():.0e}"
        if np.ndim(tolerance):
            agreement = f"{np.max(difference / tolerance):.2g} standard errors"
        if not (difference <= tolerance).all():
            return Outcome(name, f"disagrees by {agreement}")
        times = np.fromfile(Path(folder, "seconds"))
        peak = Path(folder, "status").read_text().partition("VmHWM:")[2].split()
    return Outcome(
        name,
        f"agrees to {agreement}",
        float(np.median(times)),
        1024.0 * int(peak[0]) if peak else None,
    )
