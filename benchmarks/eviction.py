"""Hit ratios of the edge's eviction policies on an access log: python -m benchmarks.eviction LOG"""

import argparse
import re
from pathlib import Path

from edge.storage.eviction import Eviction, eviction_policy

SHARES = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 1.0)


def read_log(path: Path) -> list[tuple[str, int]]:
    """The URL and size of each GET that was answered 200, from Common Log Format."""
    found = re.findall(r'"GET (\S+)[^"\n]*" 200 (\d+)', path.read_text("latin-1"))
    sizes: dict[str, int] = {}
    for url, size in found:
        # A transfer that was cut short is logged with fewer bytes.
        sizes[url] = max(sizes.get(url, 0), int(size))
    return [(url, sizes[url]) for url, _ in found]


def hit_ratios(
    requests: list[tuple[str, int]], policy: Eviction[str], capacity: float
) -> tuple[float, float]:
    held: dict[str, int] = {}
    used = hits = hit_bytes = 0
    for url, size in requests:
        if url in held:
            policy.touch(url)
            hits, hit_bytes = hits + 1, hit_bytes + size
        elif size <= capacity:
            policy.add(url, size)
            held[url], used = size, used + size
            while used > capacity and (victim := policy.victim()) is not None:
                policy.remove(victim)
                used -= held.pop(victim)
    return hits / len(requests), hit_bytes / sum(size for _, size in requests)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path)
    requests = read_log(parser.parse_args().log)
    if not requests:
        raise SystemExit("the log has no GET that was answered 200; it must be in Common Log Format")
    sizes = dict(requests)
    print(f"{len(requests):,} requests for {len(sizes):,} objects of {sum(sizes.values()):,} bytes\n")
    print("| cache size | LRU objects | LRU bytes | GDSF objects | GDSF bytes |\n" + "| --- " * 5 + "|")
    for share in SHARES:
        capacity = share * sum(sizes.values())
        ratios = [
            r for name in ("lru", "gdsf") for r in hit_ratios(requests, eviction_policy(name), capacity)
        ]
        print(f"| {share * 100:g}% | " + " | ".join(f"{ratio:.3f}" for ratio in ratios) + " |")


if __name__ == "__main__":
    main()
