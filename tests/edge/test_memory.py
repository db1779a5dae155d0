from hypothesis import given, settings
from hypothesis import strategies as st

from edge.caching.variants import Variant
from edge.storage.entry import Entry
from edge.storage.memory import Memory

CAPACITY = 12_000
ACTIONS = ["new", "new", "add", "slice", "slice", "remove", "grow", "pin", "unpin", "reserve", "release"]


def new_entry(number, size):
    variant = Variant(False, ((b"x", b"%d" % (number % 3)),), b"", (), False)
    entry = Entry(b"/%d" % (number % 2), 200, b"", variant, None, None, size, number, 100, 0, 0.0)
    entry.body = bytes(size)
    return entry


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.sampled_from(["lru", "gdsf"]),
    st.lists(st.tuples(st.sampled_from(ACTIONS), st.integers(0, 50), st.integers(0, 5000)), min_size=20),
)
def test_the_count_of_used_memory_never_drifts(policy, steps):
    memory = Memory(CAPACITY, policy, max_variants=2)
    entries, slices, pins, reserved = [new_entry(0, 0)], [], [], []
    for action, number, size in steps:
        entry, item = entries[number % len(entries)], (entries + slices)[number % len(entries + slices)]
        match action:
            case "new":
                entries.append(new_entry(number, size))
                memory.add(entries[-1])
            case "add":
                memory.add(entry)
            case "slice":
                slices.append(memory.add_slice(entry, size % 3, bytes(size)))
            case "remove":
                memory.remove(item)
            case "grow":
                entry.encoded = {b"br": bytes(size)}
                memory.reweigh(entry)
            case "pin":
                pins.append(item)
                memory.pin(item)
            case "unpin" if pins:
                memory.unpin(pins.pop(number % len(pins)))
            case "reserve":
                reserved.append(size)
                memory.reserve(size)
            case "release" if reserved:
                memory.reserve(-reserved.pop())
        resident = {item for item in entries + slices if item.resident}
        reachable = {entry for variants in memory.variants.values() for entry in variants}
        assert resident == reachable | {piece for entry in entries for piece in (entry.slices or {}).values()}
        assert memory.used == sum(item.weight for item in resident | set(pins)) + sum(reserved)
        held = sum(item.weight for item in set(pins)) + sum(reserved)
        assert memory.has_room(CAPACITY - held) and not memory.has_room(CAPACITY - held + 1)
        assert memory.used <= max(CAPACITY, held)
        assert all(0 < len(variants) <= 2 for variants in memory.variants.values())


def test_pinning_what_was_evicted_makes_room_for_it():
    memory = Memory(CAPACITY, "lru", 2)
    evicted, kept = new_entry(0, 8000), new_entry(1, 8000)
    memory.add(evicted)
    memory.add(kept)
    with memory.pinned(evicted):
        assert memory.used == evicted.weight


def test_under_gdsf_a_large_newcomer_does_not_displace_small_entries():
    memory = Memory(CAPACITY, "gdsf", 3)
    small, large = new_entry(0, 1000), new_entry(1, 10_000)
    memory.add(small)
    memory.add(large)
    assert (small.resident, large.resident, memory.used) == (True, False, small.weight)
