"""Asks edges to fetch objects now, and collects their answers."""

import json
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any

from backbone import store
from backbone.config import Config
from backbone.config.values import suggestion
from backbone.errors import EdgewardError
from backbone.operating.census import take_census
from backbone.prefetching.plans import Answer, Order, Wanted, encode
from backbone.urls.locations import Locator
from backbone.urls.rules import SiteRules, cache_key

MAX_URLS = 50_000
MAX_ORDERS = 200
_OBJECTS_AN_ORDER = 500


def wanted_for(config: Config, urls: Sequence[str]) -> list[Wanted]:
    if len(urls) > MAX_URLS:
        raise EdgewardError(f"that is more than {MAX_URLS:,} URLs; send them in parts")
    locator, rules = Locator(config), {name: SiteRules(site) for name, site in config.sites.items()}
    wanted = {}
    for location in map(locator.locate, urls):
        key = cache_key(location.host, rules[location.site].normalize(location.target))
        # Only a stylesheet differs between its two names, and pages mostly ask for it by the serial one.
        by_serial = location.base.endswith(f"/{location.site}") and location.base.count("/") > 2
        by_serial = by_serial or location.target.partition(b"?")[0].endswith(b".css")
        secure = config.scheme == "https" if by_serial else location.base.startswith("https:")
        wanted[key] = Wanted(key.decode("latin-1"), 0, by_serial, secure)
    return list(wanted.values())


async def send_order(
    config: Config,
    urls: Sequence[str],
    clusters: Sequence[str],
    patience: float,
    on_answer: Callable[[int, int], None],
) -> list[Answer]:
    """An answer for each object and cluster. It gives up when no edge has answered for `patience` seconds."""
    if config.redis is None:
        raise EdgewardError("prefetching needs `redis` in the config")
    objects, live = wanted_for(config, urls), (await take_census(config)).steering(config).view.clusters
    if not live:
        raise EdgewardError("no edge is in service")
    for name in set(clusters) - set(live):
        raise EdgewardError(f"no cluster in service is named {name!r}; {suggestion(name, live)}")
    name, clusters = secrets.token_hex(8), list(dict.fromkeys(clusters)) or live
    answers: dict[tuple[str, str], Answer] = {}
    async with store.session(config.redis) as redis:
        for first in range(0, len(objects), _OBJECTS_AN_ORDER):
            order = Order(name, clusters, objects[first : first + _OBJECTS_AN_ORDER])
            await redis.xadd(store.key(config.domain, "orders"), {"order": encode(order)}, maxlen=MAX_ORDERS)
        heard = time.monotonic()
        while len(answers) < len(objects) * len(clusters) and time.monotonic() - heard < patience:
            popped: Any = await redis.blpop(
                [store.key(config.domain, f"answers:{name}")], timeout=min(1, patience)
            )
            if popped:
                answer, heard = Answer(*json.loads(popped[1])), time.monotonic()
                answers[answer.key, answer.cluster] = answer
                on_answer(len(answers), len(objects) * len(clusters))
    return [
        answers.get((wanted.key, cluster)) or Answer(wanted.key, cluster, "no answer", 0)
        for wanted in objects
        for cluster in clusters
    ]
