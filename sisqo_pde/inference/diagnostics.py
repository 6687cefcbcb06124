"""Whether Markov chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each function takes the trace of one number, with a row for each chain.
"""

import math

import numpy as np
import scipy


def _halves(trace: np.ndarray) -> np.ndarray:
    """A chain that drifts then differs from itself."""
    half = trace.shape[1] // 2
    return np.vstack([trace[:, :half], trace[:, -half:]])


def _normal_scores(trace: np.ndarray) -> np.ndarray:
    ranks = scipy.stats.rankdata(trace).reshape(trace.shape)
    return scipy.special.ndtri((ranks - 3 / 8) / (trace.size + 1 / 4))


def _variances(trace: np.ndarray) -> tuple[float, float]:
    """Within a chain, and of the posterior."""
    within, length = trace.var(axis=1, ddof=1).mean(), trace.shape[1]
    return within, within * (length - 1) / length + trace.mean(axis=1).var(ddof=1)


def r_hat(trace: np.ndarray) -> float:
    """The larger of those of the values and of their distances from the median."""
    halves = _halves(trace)
    pairs = (_variances(_normal_scores(t)) for t in (halves, abs(halves - np.median(halves))))
    return max(math.sqrt(total / within) if within > 1e-20 else math.inf for within, total in pairs)


def effective_size(trace: np.ndarray) -> float:
    """Of the mean. Correlations are summed while they fall (Geyer's monotone sequence)."""
    halves = _halves(trace)
    (within, total), length = _variances(halves), halves.shape[1]
    if not np.ptp(halves, axis=1).any():
        return 1.0
    waves = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(abs(waves) ** 2)[:, :length].mean(axis=0) / length
    correlations = np.r_[1, 1 - (within - covariances[1:]) / total]
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(halves.size / max(time, 1 / math.log10(halves.size)))
