import random
from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from backbone.membership.members import Member, View
from backbone.membership.ring import Ring
from backbone.naming.address import Address
from backbone.naming.names import SERIAL_SPACE

SERIALS = range(SERIAL_SPACE)
FOUR = {f"edge-{n}": 1.0 for n in range(1, 5)}


def test_shares_follow_weights():
    ring = Ring({"small": 1, "other": 1, "large": 2})
    shares = Counter(ring.order(serial)[0] for serial in SERIALS)
    assert 440 < shares["large"] < 560
    assert 200 < shares["small"] < 300


def test_a_fifth_edge_takes_about_a_fifth_and_nothing_else_moves():
    before, after = Ring(FOUR), Ring(FOUR | {"edge-5": 1.0})
    moved = [after.order(n)[0] for n in SERIALS if after.order(n)[0] != before.order(n)[0]]
    assert set(moved) == {"edge-5"}
    assert 160 < len(moved) < 240


def test_an_edges_serials_fall_to_all_the_others():
    ring = Ring(FOUR)
    assert len({ring.order(n)[1] for n in SERIALS if ring.order(n)[0] == "edge-1"}) == 3


@settings(max_examples=20)
@given(st.dictionaries(st.text("ab-1", min_size=1, max_size=4), st.floats(0.01, 2), min_size=1, max_size=5))
def test_removing_an_edge_keeps_the_order_of_the_rest(weights):
    gone = next(iter(weights))
    whole, rest = Ring(weights), Ring({name: weight for name, weight in weights.items() if name != gone})
    for serial in range(0, SERIAL_SPACE, 37):
        assert sorted(whole.order(serial)) == sorted(weights)
        assert rest.order(serial) == tuple(name for name in whole.order(serial) if name != gone)


def test_addresses_and_other_clusters_move_nothing():
    def orders(members):
        view = View(members)
        return [[member.name for member in view.order("east", serial)] for serial in SERIALS]

    here = [Member(name, "east", Address(f"192.0.2.{n}", 80)) for n, name in enumerate(FOUR)]
    there = [Member(name, "east", Address(f"198.51.100.{9 - n}", 81)) for n, name in enumerate(FOUR)]
    assert orders(here) == orders([*reversed(there), Member("far", "west", Address("192.0.2.99", 80))])


def test_spread_and_load_stay_small_over_differing_views():
    """Twenty name servers each miss a different tenth of forty edges."""
    chance, names = random.Random(1), [f"edge-{number}" for number in range(40)]
    rings = [Ring(dict.fromkeys(chance.sample(names, 36), 1)) for _ in range(20)]
    owners = [{ring.order(serial)[0] for ring in rings} for serial in range(1000)]
    assert max(map(len, owners)) <= 5
    assert sum(map(len, owners)) / 1000 < 2.5
    assert max(sum(name in each for each in owners) for name in names) < 5 * 1000 / 40
