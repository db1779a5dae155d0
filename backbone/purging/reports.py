"""Which edges confirmed a purge."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Report:
    """How a purge went: which edges confirmed it, which did not, and which were down."""

    confirmed: list[str]
    # Edges that may still serve the old version, each with the reason.
    unconfirmed: dict[str, str] = field(default_factory=dict)
    # Edges without a heartbeat. They will find the purge in the log.
    down: list[str] = field(default_factory=list)

    @property
    def complete(self) -> bool:
        return bool(self.confirmed) and not self.unconfirmed

    @property
    def status(self) -> int:
        return 200 if self.complete else 504

    def as_json(self) -> dict[str, object]:
        return {
            "complete": self.complete,
            "confirmed": self.confirmed,
            "unconfirmed": self.unconfirmed,
            "down": self.down,
        }
