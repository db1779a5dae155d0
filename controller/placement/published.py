"""The genetic algorithm of ViPeeR deliverable D4.3, section 4.4.

An individual has a section of slots for each server, and a gene is a product's number or `EMPTY`. Where
products differ in size, a section is filled until its storage is. Unserved demand has a very high cost in
place of the report's infinity, so that two infeasible individuals can still be compared.
"""

import numpy as np

from controller.placement.flow import Solution, evaluate
from controller.placement.instance import Instance, Placement
from controller.placement.search import Search, tournament

POPULATION = 100
BATCH = 20
PRESELECTION_THRESHOLD = 0.6
MUTATION = 0.001
EMPTY = -1


def first_individual(instance: Instance, seed: tuple[int, ...]) -> Solution:
    """§4.4.3: copies in proportion to popularity, at random servers, the least popular products first."""
    chance, wanted, sizes = np.random.default_rng(seed), instance.wanted, instance.sizes
    placement, room = np.zeros(instance.shape, dtype=bool), instance.storage.copy()
    copies = np.maximum(1, np.floor(room.sum(dtype=float) * wanted / max(1, wanted @ sizes)))
    order = [product for product in np.argsort(wanted, kind="stable") if wanted[product]]
    # Each product gets its first copy before any gets a second, so that none is crowded out.
    for counts in (np.ones_like(copies), copies - 1):
        for product in order:
            open_servers = np.flatnonzero((room >= sizes[product]) & ~placement[:, product])
            servers = chance.permutation(open_servers)[: int(min(counts[product], len(room)))]
            placement[servers, product] = True
            room[servers] -= sizes[product]
    return evaluate(instance, placement)


def _section(instance: Instance, placement: Placement, server: int) -> set[int]:
    genes = set(np.flatnonzero(placement[server]).tolist())
    has_room = instance.sizes[placement[server]].sum() + instance.sizes.min() <= instance.storage[server]
    return genes | {EMPTY} if has_room else genes


def merge(instance: Instance, parents: tuple[Placement, Placement], chance: np.random.Generator) -> Placement:
    """§4.4.4: crossover by mergence with preselection, and mutation to empty."""
    child = np.zeros(instance.shape, dtype=bool)
    for server, room in enumerate(instance.storage.tolist()):
        one, other = (_section(instance, parent, server) for parent in parents)
        preselected = one & other if chance.random() < PRESELECTION_THRESHOLD else set()
        for gene in [*sorted(preselected), *chance.permutation(sorted((one | other) - preselected)).tolist()]:
            if (size := instance.sizes.min() if gene == EMPTY else instance.sizes[gene]) <= room:
                room -= size
                if gene != EMPTY and chance.random() >= MUTATION:
                    child[server, gene] = True
    return child


def offspring(instance: Instance, job: tuple[tuple[int, ...], Placement, Placement]) -> Solution:
    seed, one, other = job
    return evaluate(instance, merge(instance, (one, other), np.random.default_rng(seed)))


def evolve(instance: Instance, search: Search) -> Solution:
    def batches() -> range:
        return range(POPULATION // BATCH)

    chance = np.random.default_rng(search.seed)
    population: list[Solution] = []
    for batch in batches():
        if not population or search.time_used < 1:
            population += search.engine.map(first_individual, instance, search.seeds(BATCH, batch))
    population.sort(key=lambda solution: solution.cost)
    while search.goes_on(population[0]):
        search.generation += 1
        children: list[Solution] = []
        for batch in batches():
            if search.time_used < 1:
                jobs = [
                    (seed, tournament(population, chance).placement, tournament(population, chance).placement)
                    for seed in search.seeds(BATCH, batch)
                ]
                children += search.engine.map(offspring, instance, jobs)
        # §4.4.5: only those fitter than the best may enter, and the search ends when none is.
        if not (qualified := [child for child in children if child.cost < population[0].cost]):
            break
        population = sorted(population + qualified, key=lambda solution: solution.cost)[: len(population)]
    return population[0]
