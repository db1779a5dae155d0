"""Solves an estate, a region a task, and turns each area's streams back into boxes and wishes."""

from collections import defaultdict

import numpy as np

from controller.engine import Engine
from controller.placement.areas import plan_streams
from controller.placement.estate import ORIGIN, Allocation, Estate, Terms
from controller.placement.instance import Ints


def solve_estate(estate: Estate, engine: Engine) -> Allocation:
    regions = np.unique(estate.area_regions).tolist()
    servers, bound = np.full(len(estate.wish_films), ORIGIN), 0.0
    for wishes, boxes, region_bound in engine.map(solve_region, estate, regions):
        servers[wishes], bound = boxes, bound + region_bound
    served, films = servers != ORIGIN, len(estate.terms.copy_costs)
    copies = np.unique(servers[served] * films + estate.wish_films[served])
    return Allocation(np.column_stack(np.divmod(copies, films)), servers, bound)


def solve_region(estate: Estate, region: int) -> tuple[Ints, Ints, float]:
    """The wishes that boxes serve, their boxes, and a bound on the region's cost."""
    inside, films = estate.area_regions == region, len(estate.terms.copy_costs)
    areas, wishes = np.flatnonzero(inside), np.flatnonzero(inside[estate.wish_areas])
    cells = np.searchsorted(areas, estate.wish_areas[wishes]) * films + estate.wish_films[wishes]
    demand = np.bincount(cells, minlength=len(areas) * films).reshape(-1, films)
    boxes = [np.flatnonzero(estate.box_areas == area).tolist() for area in areas]
    streams = plan_streams(estate.terms, np.array([len(each) for each in boxes]), demand)

    offers: dict[int, list[int]] = {}
    spare: dict[int, list[int]] = defaultdict(list)
    for area, loads in enumerate(streams.local + streams.sent):
        for film, senders in _pack(estate.terms, boxes[area], loads).items():
            local = streams.local[area, film]
            offers[area * films + film] = senders[:local]
            spare[film] += senders[local:]
    received, servers = streams.received.ravel().tolist(), np.full(len(wishes), ORIGIN)
    for number, cell in enumerate(cells.tolist()):
        if offers.get(cell):
            servers[number] = offers[cell].pop()
        elif received[cell] and spare[cell % films]:
            received[cell] -= 1
            servers[number] = spare[cell % films].pop()
    return wishes[servers != ORIGIN], servers[servers != ORIGIN], streams.bound


def _pack(terms: Terms, boxes: list[int], loads: Ints) -> dict[int, list[int]]:
    """By film, a box for each of its streams. Best fit, largest first; a piece is split only if no box has room."""
    pieces = [
        (min(terms.streams, load - start), film)
        for film, load in enumerate(loads.tolist())
        for start in range(0, load, max(1, terms.streams))
    ]
    by_room: list[list[tuple[int, int]]] = [[] for _ in range(terms.streams)]
    by_room.append([(box, terms.storage) for box in boxes if terms.storage])
    senders: dict[int, list[int]] = defaultdict(list)
    for size, film in sorted(pieces, reverse=True):
        while size and (rooms := [room for room in range(1, len(by_room)) if by_room[room]]):
            room = next((room for room in rooms if room >= size), rooms[-1])
            (box, storage), taken = by_room[room].pop(), min(room, size)
            senders[film] += [box] * taken
            size -= taken
            if storage > 1:
                by_room[room - taken].append((box, storage - 1))
    return senders
