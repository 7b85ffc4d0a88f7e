"""An all-to-all exchange on a cluster, in which each item travels only to its reader."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from wdcmm_dask.engine.stored import MOVERS

#: Beyond this many workers the items go over a grid, in 2 W √W tasks in place of W².
MOST_IN_ONE_HOP = 16

#: Items on their way: for each, the place of its part, its row, and the item.
Parcel = list[tuple[int, int, Any]]


def all_to_all(
    parts: Sequence[Any], width: int, address_of: Callable[[int], str], place: Callable[..., list]
) -> list[Any]:
    """Return, for each row, a handle to the list of that row's items.

    `place(function, tasks)` makes a task for each pair of a block and its arguments.
    """
    by_worker: dict[str, list[tuple[int, Any]]] = {}
    for at, part in enumerate(parts):
        by_worker.setdefault(address_of(part.call.block), []).append((at, part))
    senders, rows = [(own[0][1].call.block, own) for own in by_worker.values()], range(width)
    tasks: list[tuple[int, Any]] = []
    if len(senders) <= MOST_IN_ONE_HOP or width <= MOST_IN_ONE_HOP:
        for row, (block, own) in product(rows, senders):
            # Items that stay on their worker, or that all go to one, are picked by their reader.
            stays = width == 1 or address_of(row) == address_of(block)
            tasks.append((row if stays else block, (own, [row])))
        parcels = place(_send, tasks)
    else:
        # Each worker of a team collects the team's items for one band of rows, and passes them on.
        size = math.isqrt(len(senders))
        teams = [range(len(senders))[at : at + size] for at in range(0, len(senders), size)]
        bands = [rows[first::size] for first in range(size)]
        sent = [place(_send, [(block, (own, band)) for block, own in senders]) for band in bands]
        for row, team in product(rows, teams):
            block, _ = senders[team[row % size % len(team)]]
            tasks.append((block, ([sent[row % size][member] for member in team], row)))
        parcels = place(_relay, tasks)
    count = len(tasks) // width
    return place(_receive, [(row, [parcels[row * count :][:count]]) for row in rows])


def _send(parts: Sequence[tuple[int, Any]], rows: Sequence[int]) -> Parcel:
    return [(at, row, part[row]) for at, part in parts for row in rows]


def _relay(parcels: Sequence[Parcel], row: int) -> Parcel:
    return [each for parcel in parcels for each in parcel if each[1] == row]


def _receive(parcels: Sequence[Parcel]) -> list[Any]:
    items = {at: item for parcel in parcels for at, _, item in parcel}
    return [items[at] for at in range(len(items))]


MOVERS.update((_send, _relay, _receive))
