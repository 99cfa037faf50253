"""A regression on the long form, written literally. It shares no code with the package."""

import formulaic
import numpy as np
from scipy import stats

MEANS = {
    "identity": lambda x: x,
    "log": np.exp,
    "logit": lambda x: 1 / (1 + np.exp(-x)),
    "cloglog": lambda x: 1 - np.exp(-np.exp(x)),
    "loglog": lambda x: np.exp(-np.exp(-x)),
    "probit": lambda x: stats.norm.cdf(x.real) + 1j * x.imag * stats.norm.pdf(x.real),
}
CURVES = {  # the second derivative over the first
    "identity": lambda x: 0 * x,
    "log": lambda x: 1 + 0 * x,
    "logit": lambda x: -np.tanh(x / 2),
    "cloglog": lambda x: 1 - np.exp(x),
    "loglog": lambda x: np.exp(-x) - 1,
    "probit": lambda x: -x,
}


def correlation_of(kind, residuals, weights):
    """geepack's estimate, from residuals by [subject, time]."""
    size = residuals.shape[1]
    means = (residuals.T * weights) @ residuals
    means, lags = means / np.diag(means).mean(), np.abs(np.subtract.outer(*[np.arange(size)] * 2))
    if kind == "exchangeable":
        means[lags > 0] = means[lags > 0].mean()
    elif kind == "ar1":
        alpha = means[lags == 1].mean()
        for _ in range(100):
            slope = (lags * alpha ** np.maximum(lags - 1, 0)).ravel()
            alpha += slope @ (means - alpha**lags).ravel() / (slope @ slope)
        means = alpha**lags
    return np.where(lags == 0, 1.0, 0.0 if kind == "independence" else means)


def fit(terms, long, size, link, correlation, cov_type, weights, frequencies, start):
    """Return the coefficients and their covariance. Each subject has `size` rows."""
    x = np.asarray(formulaic.model_matrix(terms, long)).reshape(len(weights), size, -1)
    y, coefficients = long["pseudo"].to_numpy().reshape(-1, size), np.array(start) * 1.001
    for _ in range(300):
        linear = x @ coefficients
        mean = MEANS[link](linear + 1e-30j)
        residuals, slopes = y - mean.real, mean.imag * 1e30
        inverse = np.linalg.inv(correlation_of(correlation, residuals, weights))
        derivatives = x * slopes[:, :, None]
        breads = derivatives.transpose(0, 2, 1) @ inverse @ derivatives
        scores = np.einsum("icp,cd,id->ip", derivatives, inverse, residuals)
        bread = np.tensordot(weights, breads, 1)
        coefficients = coefficients + (step := np.linalg.solve(bread, weights @ scores))
        if np.abs(step).max() < 1e-13:
            break
    copies = weights if frequencies else np.ones(len(weights))
    if cov_type == "robust" and correlation == "independence":
        curvature = weights[:, None] * residuals * slopes * CURVES[link](linear)
        bread = bread - np.einsum("ic,icp,icq->pq", curvature, x, x)
    own = weights / copies
    without = bread - (cov_type == "hc3") * breads * own[:, None, None]
    influence = np.linalg.solve(without, (scores * own[:, None])[:, :, None])[:, :, 0]
    factor = copies.sum() / (copies.sum() - 1) if cov_type == "robust" else 1
    return coefficients, factor * (influence.T * copies) @ influence
