"""A very large placement problem of a simple shape: boxes that are all alike, in areas that make up regions.

A box serves only its own region, so regions are separate problems, and their bounds add up.
"""

from dataclasses import dataclass

import numpy as np

from controller.placement.instance import Floats, Ints

ORIGIN = -1


@dataclass(frozen=True)
class Terms:
    """The capacities and costs that hold throughout an estate."""

    # Of each box: the films that it holds, and the wishes that it serves.
    storage: int
    streams: int
    # By film.
    copy_costs: Floats
    # For a wish served from its own area, from elsewhere in its region, and from the origin. They rise in that order.
    area_cost: float
    region_cost: float
    origin_cost: float


@dataclass(frozen=True)
class Estate:
    """The boxes, areas and regions to place films in, and the wishes to be served."""

    terms: Terms
    area_regions: Ints
    box_areas: Ints
    # By wish, which is one client's for one film.
    wish_areas: Ints
    wish_films: Ints


@dataclass(frozen=True)
class Allocation:
    """An estate's solution: the films on each box, who serves each wish, and a lower bound on the cost."""

    # Rows of box and film.
    copies: Ints
    # By wish: its box, or ORIGIN.
    servers: Ints
    bound: float


def cost_of(estate: Estate, allocation: Allocation) -> float:
    terms, served = estate.terms, allocation.servers != ORIGIN
    near = estate.box_areas[allocation.servers[served]] == estate.wish_areas[served]
    service = np.where(near, terms.area_cost, terms.region_cost).sum() + terms.origin_cost * (~served).sum()
    return float(service + terms.copy_costs[allocation.copies[:, 1]].sum())


def violations(estate: Estate, allocation: Allocation) -> list[str]:
    """Checks every box and every wish, with none of the solver's aggregation."""
    terms, (holders, films) = estate.terms, allocation.copies.T
    if allocation.servers.shape != estate.wish_films.shape or allocation.servers.min(initial=0) < ORIGIN:
        return ["not every wish has one server"]
    served, stride = allocation.servers != ORIGIN, len(terms.copy_costs)
    boxes, regions = allocation.servers[served], estate.area_regions
    counts = {
        "boxes hold too many films": np.bincount(holders) > terms.storage,
        "boxes serve too many streams": np.bincount(boxes) > terms.streams,
        "wishes go to a box without the film": ~np.isin(
            boxes * stride + estate.wish_films[served], holders * stride + films
        ),
        "wishes leave their region": regions[estate.box_areas[boxes]] != regions[estate.wish_areas[served]],
    }
    return [f"{wrong.sum():,} {what}" for what, wrong in counts.items() if wrong.any()]
