"""How many typical errors to reserve, so that a share ε of periods is violated in the long run.

It is a conformal quantile of the recent scores (error over predicted size), with feedback: each violation
raises the margin, and each quiet period lowers it by ε times as much.
"""

import math

import numpy as np

from forecasting.forecast import gaussian_theta

WINDOW = 2016  # scores kept: two weeks of 10-minute periods
_FEW_SCORES = 20  # with fewer, only the prior counts
_TAIL_SCORES = 5  # a quantile with fewer scores above it is extrapolated, so that no lone burst sets it
_FEEDBACK_GAIN = 0.025
_FEEDBACK_RANGE = (-0.3, 1.0)  # of the margin's logarithm
_LEAST_MARGIN = 0.1  # the quantile is negative if forecasts have all been too high
_PRIOR = 2.5  # times the Gaussian θ: a score's unit is a mean absolute error, and tails are heavy


class Calibration:
    """Owns the recent scores and the feedback. `Forecaster` asks for the margin, and later reports the score."""

    def __init__(self, epsilon: float) -> None:
        self._epsilon = epsilon
        self.scores = np.zeros(0)
        self.feedback = np.float64(0)

    @property
    def ready(self) -> bool:
        return len(self.scores) >= _FEW_SCORES

    def margin(self) -> float:
        """The typical errors to reserve above the mean."""
        count, epsilon = len(self.scores), self._epsilon
        prior = _PRIOR * gaussian_theta(epsilon)
        if not self.ready:
            return prior
        ordered, ranks = np.sort(self.scores), np.arange(count)
        tail = max(epsilon, _TAIL_SCORES / count)
        # Read the quantile at `tail`, and one with three times as many scores above it. Their distance is the
        # slope of an exponential tail, along which the quantile is carried out to ε.
        shares_above = np.array([min(3 * tail, 0.75), tail])
        nearer, quantile = np.interp((1 - shares_above) * (count + 1) - 1, ranks, ordered)
        quantile += (quantile - nearer) / math.log(3) * math.log(tail / epsilon)
        # Few scores understate a heavy tail. The prior is a floor up to 100 scores, and then fades.
        prior_weight = min(_TAIL_SCORES * _FEW_SCORES / count, 1) ** 2
        return max(float(quantile + prior_weight * max(prior - quantile, 0)), _LEAST_MARGIN) * math.exp(self.feedback)

    def learn(self, score: float, margin: float) -> None:
        if self.ready:
            moved = self.feedback + _FEEDBACK_GAIN * ((score > margin) - self._epsilon)
            self.feedback = np.clip(moved, *_FEEDBACK_RANGE)
        self.scores = np.append(self.scores[1 - WINDOW :], score)
