"""The job queue as the leading controller last saw it."""

import json
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from backbone import store

if TYPE_CHECKING:
    from redis.asyncio import Redis

FORMAT = 1


@dataclass(frozen=True)
class JobReport:
    """The scheduler's slots and jobs at one moment, or what went wrong, for operators."""

    # None if the controller does the work itself.
    scheduler: str | None = None
    slots: int = 0
    # In the order in which they get slots.
    jobs: list[dict[str, Any]] = field(default_factory=list)
    error: str | None = None

    def encode(self) -> str:
        return json.dumps({"format": FORMAT, **asdict(self)})


async def read_job_report(redis: "Redis", domain: str) -> JobReport | None:
    try:
        found = json.loads(await redis.get(store.key(domain, "jobs")) or "null")
        if found["format"] == FORMAT:
            return JobReport(found["scheduler"], found["slots"], found["jobs"], found["error"])
    except (ValueError, KeyError, TypeError):
        pass
    return None
