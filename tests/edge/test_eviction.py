from hypothesis import given, settings
from hypothesis import strategies as st

from edge.storage.eviction import Gdsf, Lru


def test_lru_gives_up_the_least_recently_used():
    policy = Lru()
    for item in "abc":
        policy.add(item, 1)
    policy.touch("a")
    assert policy.victim() == "b"


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(1, 1000)), min_size=30))
def test_gdsf_agrees_with_its_definition(requests):
    policy, clock, held = Gdsf(), 0.0, {}
    for item, size in requests:
        if item in held:
            _, uses, size = held[item]
            held[item] = (clock + (uses + 1) / size, uses + 1, size)
            policy.touch(item)
            continue
        if len(held) == 5:
            victim, clock = policy.victim(), min(held.values())[0]
            assert held.pop(victim)[0] == clock
            policy.remove(victim)
        held[item] = (clock + 1 / size, 1, size)
        policy.add(item, size)
