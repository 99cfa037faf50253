"""The adapter for the peers on PyPI: survival, SurPyval, statsmodels and glum."""

import importlib
import importlib.metadata
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

TIMES = [1.0, 2.0, 3.0, 4.0, 5.0]


def binding(survival: Any, data: pd.DataFrame) -> Any:
    # The direct binding, without the merging of near ties, is the package's fastest way.
    events = data["event"].to_numpy(np.int32)
    result = survival.surv_analysis.pseudo(data["time"].to_numpy(), events, TIMES, timefix=False)
    return np.array(result.values)


def survfit(survival: Any, data: pd.DataFrame) -> Any:
    curve = survival.survfit("Surv(time, event) ~ 1", data, se_fit=False)
    return np.array(survival.pseudo(curve, TIMES))


def regression(surpyval: Any, data: pd.DataFrame) -> Any:
    terms, cause = data.filter(regex="^x").sort_index(axis=1), data["cause"].replace(0, np.nan)
    options = {"quantity": "cif", "t": 3.0, "e": cause, "cause": 1.0, "link": "logit"}
    return surpyval.pseudo_regression(data["time"], terms, **options).coef


def _model(sm: Any, data: pd.DataFrame) -> dict[str, Any]:
    terms = sm.add_constant(data.filter(regex="^x").sort_index(axis=1).to_numpy())
    link = sm.families.links.CLogLog()
    family = sm.families.Gaussian(link, check_link=False)
    return {"endog": data["y"].to_numpy(), "exog": terms, "family": family}


def _start(model: dict[str, Any]) -> Any:
    return model["family"].link(model["endog"].mean()) * np.eye(model["exog"].shape[1])[0]


def glm(sm: Any, data: pd.DataFrame) -> Any:
    model = _model(sm, data)
    return sm.GLM(**model).fit(start_params=_start(model), cov_type="HC0").params


def gee(sm: Any, data: pd.DataFrame) -> Any:
    model = _model(sm, data)
    working = sm.cov_struct.Exchangeable()
    equations = sm.GEE(**model, groups=data["id"].to_numpy(), cov_struct=working)
    return equations.fit(start_params=_start(model), ddof_scale=0).params


def hospitals(glum: Any, data: pd.DataFrame) -> Any:
    # Its robust covariance is computed too, as ours is.
    terms = data[["drug", "hospital", "age"]].astype({"hospital": "category"})
    model = glum.GeneralizedLinearRegressor(
        family="normal", link="log", alpha=0, drop_first=True, gradient_tol=1e-9, robust=True
    )
    model.fit(terms, data["pseudo"], store_covariance_matrix=True)
    return np.append(model.intercept_, model.coef_)


def main(folder: Path, task: str, repeats: int) -> None:
    _, name, function = task.split()
    try:
        package = importlib.import_module("statsmodels.api" if name == "statsmodels" else name)
    except ImportError:
        sys.exit(3)
    data = pd.DataFrame({path.stem: np.fromfile(path) for path in folder.glob("*.column")})
    times: list[float] = []
    while len(times) < repeats and max(times, default=0) < 10:
        begun = time.perf_counter()
        answer = globals()[function](package, data)
        times.append(time.perf_counter() - begun)
    np.asarray(answer, dtype=np.float64).tofile(folder / "answer")
    np.array(times).tofile(folder / "seconds")
    (folder / "version").write_text(importlib.metadata.version(name))
    status = Path("/proc/self/status")
    (folder / "status").write_text(status.read_text() if status.exists() else "")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
