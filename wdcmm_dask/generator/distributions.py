"""Draw weights with given means from the 16 distributions of the paper."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from wdcmm_dask.errors import InputError

#: For each distribution, a function of (rng, means, parameter), and the interval of valid means.
_SAMPLERS: dict[str, tuple[Callable[[Generator, np.ndarray, float], np.ndarray], str]] = {
    "poisson": (lambda rng, mean, _: rng.poisson(mean), "[0, 1e18]"),
    "bernoulli": (lambda rng, mean, _: rng.random(len(mean)) < mean, "[0, 1]"),
    "binomial": (lambda rng, mean, m: rng.binomial(int(m), mean / m), "[0, {}]"),
    "negative-binomial": (
        lambda rng, mean, m: rng.negative_binomial(m, m / (m + mean)),
        "[0, 1e15]",
    ),
    "geometric": (lambda rng, mean, _: rng.geometric(1 / mean), "[1, 1e15]"),
    "signed": (lambda rng, mean, _: 2 * (2 * rng.random(len(mean)) < 1 + mean) - 1, "[-1, 1]"),
    "normal": (lambda rng, mean, variance: rng.normal(mean, variance**0.5), "(-inf, inf)"),
    "uniform": (
        lambda rng, mean, end: end + (mean - end) * rng.uniform(0, 2, len(mean)),
        "(-inf, inf)",
    ),
    "laplace": (lambda rng, mean, scale: rng.laplace(mean, scale), "(-inf, inf)"),
    "logistic": (lambda rng, mean, scale: rng.logistic(mean, scale), "(-inf, inf)"),
    "exponential": (lambda rng, mean, _: rng.exponential(mean), "(0, inf)"),
    "gamma": (lambda rng, mean, shape: rng.gamma(shape, mean / shape), "(0, inf)"),
    "beta": (lambda rng, mean, b: rng.beta(b * mean / (1 - mean), b), "(0, 1)"),
    "lognormal": (lambda rng, mean, s: rng.lognormal(np.log(mean) - s**2 / 2, s), "(0, inf)"),
    "pareto": (
        lambda rng, mean, a: mean * (a - 1) / a * (1 + rng.pareto(a, len(mean))),
        "(0, inf)",
    ),
    # The paper's second parameter is the scale to the power a, and not the usual scale.
    "weibull": (
        lambda rng, mean, a: mean / math.gamma(1 + 1 / a) * rng.weibull(a, len(mean)),
        "(0, inf)",
    ),
}
#: For each distribution with a parameter: its meaning, its default, and a bound that it must
#: exceed.
_PARAMETERS = {
    "binomial": ("whole number of trials", 5, 0),
    "negative-binomial": ("number of successes", 5, 0),
    "normal": ("variance", 1, 0),
    "uniform": ("fixed end", 0, -math.inf),
    "laplace": ("scale", 1, 0),
    "logistic": ("scale", 1, 0),
    "gamma": ("shape", 2, 0),
    "beta": ("second shape", 2, 0),
    "lognormal": ("standard deviation of the logarithm", 0.5, 0),
    "pareto": ("shape", 3, 2),
    "weibull": ("shape", 2, 0.01),
}
#: Distributions of counts. With a small mean they are nearly always zero, and give sparse graphs.
COUNTS = ("poisson", "bernoulli", "binomial", "negative-binomial")


@dataclass(frozen=True)
class Distribution:
    name: str
    parameter: float

    @staticmethod
    def named(name: str, parameter: float | None) -> "Distribution":
        if name not in _PARAMETERS:
            if parameter is not None:
                raise InputError(f"The {name} distribution has no --parameter. Leave it out.")
            return Distribution(name, 1)
        meaning, default, bound = _PARAMETERS[name]
        parameter = default if parameter is None else parameter
        if not bound < parameter < math.inf or (name == "binomial" and parameter % 1):
            raise InputError(
                f"--parameter is {parameter:g}, but for {name} it is the {meaning}. "
                f"Use a value above {bound:g}."
            )
        return Distribution(name, parameter)

    def check(self, means: np.ndarray) -> np.ndarray:
        """Refuse means outside the valid interval, and return them with rounding errors clipped."""
        interval = _SAMPLERS[self.name][1].format(f"{self.parameter:g}")
        low, high = map(float, interval[1:-1].split(","))
        slack = 1e-12 * (interval[0] == "[")
        wrong = means[~((low - slack < means) & (means < high * (1 + slack)))]
        if len(wrong):
            raise InputError(
                f"A pair's mean is {wrong[np.abs(wrong).argmax()]:.6g}, and the {self.name} "
                f"distribution's must lie in {interval}. Change P (--between) or θ (--scale, "
                "--degree, --hubs), or use another --distribution."
            )
        return np.clip(means, low, high)

    def draw(self, rng: Generator, means: np.ndarray) -> np.ndarray:
        return _SAMPLERS[self.name][0](rng, self.check(means), self.parameter).astype(np.float64)

    def hazard(self, means: np.ndarray) -> np.ndarray:
        """Return −log P(0) for each mean. The distribution is one of `COUNTS`, but not Poisson."""
        m = self.parameter if self.name == "negative-binomial" else -self.parameter
        return m * np.log1p(means / m)

    def upper_quantile(self, means: np.ndarray, tails: np.ndarray) -> np.ndarray:
        """Return the least count x with P(X > x) ≤ `tails`, for the distributions of `hazard`."""
        m = self.parameter if self.name == "negative-binomial" else -self.parameter
        values, waiting = np.zeros(len(means)), np.arange(len(means))
        odds, chance = means / (m + means), np.exp(-self.hazard(means))
        beyond, value = 1 - chance - tails, 0
        while (more := (beyond > 0) & (chance > 0)).any() and value != -m:
            waiting, odds = waiting[more], odds[more]
            chance = chance[more] * odds * (m + value) / (value + 1)
            beyond, value = beyond[more] - chance, value + 1
            values[waiting] = value
        return values
