"""Layouts in the plane, for the cone and for the few hundred nodes of a network plot."""

import numpy as np

_STEPS = 80


def corners_of(k: int) -> np.ndarray:
    """Return k corners on the unit circle, clockwise from the top; two form a V."""
    angles = np.array([-0.7, 0.7]) if k == 2 else 2 * np.pi * np.arange(k) / k
    return np.column_stack([np.sin(angles), np.cos(angles)])


def flattened_cone(coordinates: np.ndarray) -> np.ndarray:
    """Return points in the plane: a cross-section of the cone, or for k = 2 the cone itself."""
    k = coordinates.shape[1]
    # Squaring keeps the noise in many small coordinates from pulling every node to the middle.
    coordinates = coordinates * np.abs(coordinates) if k > 3 else coordinates
    sizes = np.maximum(coordinates, 0).sum(axis=1, keepdims=True)
    return coordinates / (sizes if k > 2 else sizes.max(initial=0)) @ corners_of(k)


def spring_layout(shares: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return positions within ±1. Nodes repel each other; edges and communities attract them."""
    count, k = shares.shape
    # A sunflower's pattern fills the disc evenly, however many communities there are.
    turns = 2.39996 * np.arange(k)
    centres = np.sqrt((np.arange(k) + 0.5) / k)[:, None] * np.column_stack(
        [np.cos(turns), np.sin(turns)]
    )
    anchors = shares @ (centres if k > 8 else corners_of(k) if k != 2 else [[-1, 0], [1, 0]])
    places = (anchors + np.random.default_rng(0).normal(0, 0.1, (count, 2))).astype(np.float32)
    links = np.zeros((count, count), np.float32)
    links[ends[:, 0], ends[:, 1]] = links[ends[:, 1], ends[:, 0]] = 1
    links /= np.sqrt(np.outer(*[np.maximum(links.sum(axis=1), 1)] * 2))
    for reach in np.linspace(0.15, 0.003, _STEPS):
        squares = (places**2).sum(axis=1)
        pulls = np.maximum(squares[:, None] + squares - 2 * places @ places.T, np.float32(1e-4))
        pulls = links - np.float32(0.45 / count) / pulls
        force = (
            pulls @ places
            - pulls.sum(axis=1)[:, None] * places
            + (anchors - places) * (0.5 + k / 8)
        )
        places += force / np.maximum(np.hypot(*force.T) / reach, 3)[:, None]
    places -= (places.max(axis=0) + places.min(axis=0)) / 2
    return places.astype(float) / np.maximum(np.abs(places).max(axis=0), 1e-6)
