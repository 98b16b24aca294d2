"""Means and differences over drawn storms, each with its 95 % interval."""

import numpy as np

from cosim.base.arrays import Floats

Figures = dict[str, float | None]


def distribution(values: Floats) -> Figures:
    """Of a figure that cannot be negative. One storm gives no interval."""
    if not len(values):
        return dict.fromkeys(("mean", "low", "high", "p95"))
    mean, doubt = float(values.mean()), _half_width(values)
    return {
        "mean": round(mean, 3),
        "low": None if doubt is None else round(max(0, mean - doubt), 3),
        "high": None if doubt is None else round(mean + doubt, 3),
        "p95": round(float(np.percentile(values, 95)), 3),
    }


def saving(before: Floats, after: Floats) -> Figures:
    """In per cent of `before`. The two are of the same storms, so most of the luck cancels."""
    if not before.sum():
        return dict.fromkeys(("saved_percent", "low", "high"))
    ratio = after.sum() / before.sum()
    saved = float(100 * (1 - ratio))
    doubt = _half_width(100 * (after - ratio * before) / before.mean())  # of a ratio of means
    return {
        "saved_percent": round(saved, 2),
        "low": None if doubt is None else round(saved - doubt, 2),
        "high": None if doubt is None else round(min(100, saved + doubt), 2),
    }


def _half_width(values: Floats) -> float | None:
    """Of the interval of their mean, by Student's t."""
    from scipy.special import stdtrit  # only a season needs it

    if (count := len(values)) < 2:
        return None
    return float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count))
