"""One order from an ACME server. The client blocks, so each of its short steps runs in a thread."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta

from acme import challenges, client, crypto_util, errors, messages
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from josepy.jwa import ES256
from josepy.jwk import JWK, JWKEC

from backbone.certificates.vault import MAX_BUNDLE_BYTES
from backbone.config.acme import Acme
from backbone.errors import EdgewardError

ORDER_SECONDS = 180
REQUEST_SECONDS = 15


class ProofRefused(EdgewardError):
    """The certificate authority did not accept the answer to its challenge."""


def new_key() -> bytes:
    return ec.generate_private_key(ec.SECP256R1()).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


async def order(
    settings: Acme, account_key: bytes, name: str, serve: Callable[[str], Awaitable[None]]
) -> bytes:
    """The chain and its new key. `serve` returns once the name servers answer with the given text."""
    account = JWKEC(key=serialization.load_pem_private_key(account_key, None))
    network = client.ClientNetwork(account, alg=ES256, user_agent="edgeward", timeout=REQUEST_SECONDS)
    if settings.ca_file:
        # It goes to `requests` as `verify`, which takes a path too.
        network.verify_ssl = str(settings.ca_file)  # type: ignore[assignment]
    key = new_key()
    try:
        async with asyncio.timeout(ORDER_SECONDS):
            acme = await asyncio.to_thread(_sign_in, settings, network)
            placed = await asyncio.to_thread(acme.new_order, crypto_util.make_csr(key, [name]))
            for authorization in placed.authorizations:
                if authorization.body.status != messages.STATUS_VALID:
                    await _prove(acme, account, authorization, serve)
            chain = await _collect(acme, placed)
    except TimeoutError:
        raise EdgewardError(f"the order took over {ORDER_SECONDS} s") from None
    except errors.IssuanceError as error:
        raise EdgewardError(f"the authority did not issue it: {error.error}") from None
    finally:
        network.session.close()
    return _checked(chain, key)


def _sign_in(settings: Acme, network: client.ClientNetwork) -> client.ClientV2:
    acme = client.ClientV2(client.ClientV2.get_directory(settings.directory, network), network)
    try:
        acme.new_account(
            messages.NewRegistration.from_data(
                email=settings.email, terms_of_service_agreed=settings.accept_terms
            )
        )
    except errors.ConflictError as known:
        network.account = messages.RegistrationResource(uri=known.location, body=messages.Registration())
    return acme


async def _prove(
    acme: client.ClientV2,
    account: JWK,
    authorization: messages.AuthorizationResource,
    serve: Callable[[str], Awaitable[None]],
) -> None:
    offered = [each for each in authorization.body.challenges if isinstance(each.chall, challenges.DNS01)]
    if not offered:
        raise EdgewardError("the authority offers no DNS-01 challenge")
    response, text = offered[0].response_and_validation(account)
    await serve(text)
    await asyncio.to_thread(acme.answer_challenge, offered[0], response)
    pause = 0.1
    while authorization.body.status == messages.STATUS_PENDING:
        await asyncio.sleep(pause := min(2 * pause, 5))
        authorization, _ = await asyncio.to_thread(acme.poll, authorization)
    if authorization.body.status != messages.STATUS_VALID:
        reasons = [str(each.error) for each in authorization.body.challenges if each.error]
        raise ProofRefused("; ".join(reasons) or f"the authorization is {authorization.body.status.name}")


async def _collect(acme: client.ClientV2, placed: messages.OrderResource) -> bytes:
    step = acme.finalize_order
    while True:
        # In short turns, because a thread cannot be cancelled when the controller stops.
        with contextlib.suppress(errors.TimeoutError):
            done = await asyncio.to_thread(step, placed, datetime.now() + timedelta(seconds=5))
            return str(done.fullchain_pem).encode()
        step = acme.poll_finalization


def _checked(chain: bytes, key: bytes) -> bytes:
    """Nothing that edges cannot load may replace what they have."""
    certificates = x509.load_pem_x509_certificates(chain)
    if certificates[0].public_key() != serialization.load_pem_private_key(key, None).public_key():
        raise EdgewardError("the authority sent a certificate for another key")
    pem = b"".join(each.public_bytes(serialization.Encoding.PEM) for each in certificates)
    if len(pem) > MAX_BUNDLE_BYTES // 2:
        raise EdgewardError(f"the authority sent a chain of over {MAX_BUNDLE_BYTES // 2} bytes")
    return pem + key
