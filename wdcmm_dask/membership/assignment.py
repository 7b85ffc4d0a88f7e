"""Assignment problems on small dense matrices, which pair two sets of a few communities."""

from bisect import bisect_left

import numpy as np


def heaviest_diagonal(gains: np.ndarray) -> np.ndarray:
    """Return the order of a square matrix's columns that gives its diagonal the largest sum."""
    # Mostly each row has a best column of its own, which spares half a second of imports.
    if len(set(order := gains.argmax(axis=1))) == len(gains):
        return order
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(gains, maximize=True)[1]


def bottleneck_assignment(costs: np.ndarray, unpaired: np.ndarray | None = None) -> float:
    """Return the least cost that no pair need exceed, when each row gets a column of its own.

    There are no more rows than columns. A column that is left over costs its `unpaired`.
    """
    from scipy.optimize import linear_sum_assignment

    alone = np.zeros(costs.shape[1]) if unpaired is None else unpaired

    def is_reached(bound: float) -> bool:
        gains = np.where(costs <= bound, alone > bound, -1 - len(alone))
        return gains[linear_sum_assignment(gains, maximize=True)].sum() == (alone > bound).sum()

    bounds = np.unique(np.append(costs, alone))
    return float(bounds[bisect_left(bounds, True, key=is_reached)])
