from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """What load a run offers, and for how long. Rates and counts are for all processes together."""

    workload: str = "url"
    # Requests a second. None is a closed loop of `concurrency` users, who never pause.
    rate: float | None = 100.0
    concurrency: int = 1000
    seconds: float = 10.0
    timeout: float = 10.0
    processes: int = 1
    seed: int = 0
    users: int = 1000
    objects: int = 10_000
    alpha: float = 0.8
    bit_rate: float = 2e6
    select: str = "dns"
    spread: int = 2
    window: int = 11
