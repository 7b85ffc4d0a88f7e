"""The linear assignment problem, which pairs two sets of a few communities."""

import numpy as np


def heaviest_diagonal(gains: np.ndarray) -> np.ndarray:
    """Return the order of a square matrix's columns that gives its diagonal the largest sum."""
    # Mostly each row has a best column of its own, which spares half a second of imports.
    if len(set(order := gains.argmax(axis=1))) == len(gains):
        return order
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(gains, maximize=True)[1]
