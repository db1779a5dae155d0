"""Keeps the network's certificates fresh, one order at a time."""

import asyncio
import contextlib
import logging
import time
from datetime import UTC, datetime
from functools import partial

from redis.asyncio import Redis

from backbone import store
from backbone.certificates.proofs import (
    POLL_SECONDS,
    PROOF_KEY,
    PROOF_SECONDS,
    SERVED_KEY,
    Proof,
    challenge_name,
    proof_owner,
)
from backbone.certificates.vault import Bundle, Vault
from backbone.config import Config
from backbone.errors import EdgewardError
from controller.certificates import authority
from controller.certificates.schedule import Schedule, validity
from controller.lease import Lease

log = logging.getLogger(__name__)

# No hostname has a space.
ACCOUNT = "account key"
NAME_SERVER_SECONDS = 10


class Keeper:
    """Orders certificates as they fall due, while this controller leads, and puts them in the vault."""

    def __init__(self, config: Config, redis: Redis, lease: Lease) -> None:
        assert config.acme
        self._config, self._settings = config, config.acme
        self._redis, self._lease = redis, lease
        self._names = config.ordered_names
        self._vault = Vault(config, [ACCOUNT, *self._names])
        self._schedule = Schedule(config.acme)

    async def step(self) -> None:
        """A controller that does not lead keeps copies too, so that it can take over."""
        await self._vault.sync(self._redis, self._lease.held)
        name = self._schedule.next_due(self._names, self._vault.bundles, time.time())
        if name is None or not self._lease.held:
            return
        try:
            pem = await authority.order(
                self._settings, await self._account(), name, partial(self._serve, name)
            )
        except Exception as error:  # Whatever it is, the authority must not be asked again at once.
            wait = self._schedule.failed(name, time.time())
            log.warning(
                "no new certificate for %s: %s; %s; trying again in %g s",
                *(name, self._cause(name, error), self._standing(name), wait),
            )
        else:
            await self._add(name, pem)
            self._schedule.succeeded(name, time.time())
            log.info("got a certificate for %s; %s", name, self._standing(name))
        await self._vault.sync(self._redis, self._lease.held)
        await self._lease.write("DEL", PROOF_KEY)

    async def _account(self) -> bytes:
        if ACCOUNT not in self._vault.bundles:
            await self._add(ACCOUNT, authority.new_key())
        return self._vault.bundles[ACCOUNT].pem

    async def _add(self, name: str, pem: bytes) -> None:
        # It must count as the later one, even if the last leader's clock was ahead.
        old = self._vault.bundles.get(name)
        obtained = max(int(time.time()), old.obtained + 1 if old else 0)
        await self._vault.add(name, Bundle(obtained, self._settings.directory, pem))

    async def _serve(self, name: str, text: str) -> None:
        """A name server that is down holds up no renewal: the authority's resolver asks another."""
        if not await self._lease.write("SET", PROOF_KEY, Proof(name, text).encode(), "EX", PROOF_SECONDS):
            raise EdgewardError("another controller leads now")
        servers, key = list(self._config.dns), store.key(self._config.domain, SERVED_KEY)
        silent = servers
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(NAME_SERVER_SECONDS):
                while silent:
                    await asyncio.sleep(POLL_SECONDS / 2)
                    served = zip(servers, await self._redis.hmget(key, servers), strict=True)
                    silent = [server for server, its in served if its != text.encode()]
        if silent == servers:
            raise EdgewardError(
                "no name server took the proof; see that they run with `[acme]` and reach Redis"
            )
        if silent:
            log.warning(
                "going on without the name servers %s, which did not take the proof", ", ".join(silent)
            )
        await asyncio.sleep(2 * POLL_SECONDS)  # For replicas that share a name.

    def _cause(self, name: str, error: Exception) -> str:
        text = str(error) if isinstance(error, EdgewardError) else f"{type(error).__name__}: {error}"
        text = " ".join(text.split())[:1000]
        if not isinstance(error, authority.ProofRefused):
            return text
        asked, owner = challenge_name(name), proof_owner(self._config, name)
        if asked == owner:
            return f"{text}; see that {self._config.domain} is delegated to the name servers"
        return f"{text}; see that {asked} is a CNAME for {owner}"

    def _standing(self, name: str) -> str:
        if (bundle := self._vault.bundles.get(name)) is None:
            return "there is none yet"
        return f"the one in use ends on {datetime.fromtimestamp(validity(bundle)[1], UTC):%Y-%m-%d %H:%M} UTC"
