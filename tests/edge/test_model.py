"""The network model, briefly. `make model` runs it for longer."""

import pytest

from tests.model.faults import SAFEGUARDS, without
from tests.model.run import run


@pytest.mark.parametrize("seed", [0, 1], ids=["without Redis", "with Redis"])
async def test_nobody_gets_anothers_or_a_purged_or_a_damaged_body(seed):
    counts = await run(seed, steps=100)
    assert min(counts[event] for event in ("read", "write", "purge")) > 10


@pytest.mark.parametrize(
    ("safeguard", "path"),
    [("credentials", "/staff/manual"), ("stand-ins", "/pub/site.css"), ("pieces", "/pub/sloppy-film")],
)
async def test_the_model_finds_a_fault_whose_safeguard_is_taken_out(safeguard, path):
    with without(safeguard), pytest.raises(SAFEGUARDS[safeguard][0]):
        await run(0, steps=1500, paths=[path])
