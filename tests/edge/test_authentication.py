import asyncio
from base64 import b64encode

import bcrypt
import pytest

from backbone.errors import EdgewardError
from edge.rules.passwords import read_htpasswd
from tests.support.edges import SERIAL_HOST, SITE, path_with_order
from tests.support.http import FRESH

# By `openssl passwd`, for the password "pässword".
HASHES = {
    "apr1": "$apr1$abcdefgh$rRdIxwY5XRHT4TMtBPZn.0",
    "sha512": "$6$abcd$HFXg5VOwOapuMhXkOXmZJx2JlsPsRYgZbWidE.1KFXVoHwS8UbDxSr491qcFvVRWdzDdaGoN7gFsQT19yJjml.",
    "bcrypt": bcrypt.hashpw("pässword".encode(), bcrypt.gensalt(4)).decode().replace("$2b$", "$2y$"),
}


def basic(name, password):
    return {"Authorization": b"Basic " + b64encode(f"{name}:{password}".encode())}


async def test_a_password_guards_a_shared_copy(origin, edge_with):
    origin.serve("/a", headers={"Cache-Control": "public, s-maxage=600, max-age=60"})
    edge = await edge_with(
        {"path": "*", "basic_auth": {"users": {"ann": "a:1", "bob": "b"}, "realm": "Staging"}}
    )
    first, second = await edge.get("/a", basic("ann", "a:1")), await edge.get("/a", basic("bob", "b"))
    assert (first.status, second.hit, second["cache-control"]) == (200, True, "private, max-age=60")
    assert origin.requests[0]["authorization"] is None
    for wrong in (
        {},
        basic("ann", "b"),
        basic("cy", "b"),
        {"Authorization": "Basic !"},
        {"Authorization": "Bearer b"},
    ):
        reply = await edge.get("/a", wrong)
        assert (reply.status, reply["www-authenticate"]) == (401, 'Basic realm="Staging", charset="UTF-8"')


@pytest.mark.parametrize("kind", HASHES)
async def test_an_htpasswd_file_as_windows_saves_it(origin, edge_with, tmp_path, kind):
    origin.serve("*")
    (file := tmp_path / "users").write_bytes(f"\ufeff# staff\r\n\r\nann:{HASHES[kind]}\r\n".encode())
    edge = await edge_with({"path": "*", "basic_auth": {"file": str(file)}})
    asked = [basic("ann", "pässword")] * 50 + [
        basic("ann", "password"),
        basic("bob", "pässword"),
        basic("ann", "\0"),
    ]
    replies = await asyncio.gather(*(edge.get("/", each) for each in asked))
    assert [reply.status for reply in replies] == [200] * 50 + [401] * 3


@pytest.mark.parametrize("text", ["ann:plain text\n", "ann\n", "# nobody\n", "ann:$2y$05$cut\n"])
def test_a_faulty_htpasswd_file_is_refused(tmp_path, text):
    (tmp_path / "users").write_text(text)
    with pytest.raises(EdgewardError, match="htpasswd -") as caught:
        read_htpasswd(tmp_path / "users")
    assert "plain text" not in str(caught.value)


async def test_a_reload_that_cannot_read_the_users_changes_nothing(origin, edge_with, tmp_path):
    origin.serve("*")
    edge = await edge_with({"path": "*", "basic_auth": {"users": {"ann": "a"}}})
    with pytest.raises(EdgewardError, match="cannot read"):
        edge.reload_site(rules=[{"path": "*", "basic_auth": {"file": str(tmp_path / "none")}}])
    assert [(await edge.get("/", asked)).status for asked in ({}, basic("ann", "a"))] == [401, 200]


async def test_a_serial_hostname_sends_the_browser_to_where_its_password_is(origin, edge_with):
    origin.serve("*")
    edge = await edge_with({"path": "*", "basic_auth": {"users": {"ann": "a"}}})
    await edge.get("/a?b", basic("ann", "a"))
    reply = await edge.get(f"/{SITE}/a?b", basic("ann", "a"), host=SERIAL_HOST)
    assert (reply.status, reply["location"]) == (307, f"http://{SITE}/a?b")


@pytest.fixture
def service(other_origin):
    @other_origin.on("/verify")
    def _(seen):
        if user := (seen["cookie"] or "").partition("user=")[2]:
            seen.reply(b"", {"Remote-User": user, "Set-Cookie": f"renewed={user}"})
        else:
            seen.reply(b"log in", {"Location": "https://login.test/", "Cache-Control": "max-age=9"}, 302)

    other_origin.rule = {"path": "*", "forward_auth": f"{other_origin.url}/verify?site=1"}
    return other_origin


async def test_the_service_is_asked_about_every_hit(origin, service, edge_with):
    origin.serve("/a")
    edge = await edge_with(service.rule)
    replies = [await edge.get("/a?b=1", {"Cookie": f"user={name}"}) for name in ("ann", "bob")]
    assert [(r.hit, r["set-cookie"]) for r in replies] == [(False, "renewed=ann"), (True, "renewed=bob")]
    refused = await edge.get("/a?b=1", {"X-Forwarded-Uri": "/open", "X-Original-Method": "OPTIONS"})
    assert (refused.status, refused.body, refused["cache-control"]) == (302, b"log in", "no-store")
    seen = service.requests[-1]
    assert (seen.target, seen["x-forwarded-uri"], seen["x-original-method"]) == (
        "/verify?site=1",
        "/a?b=1",
        "GET",
    )


async def test_an_upload_waits_for_the_service_and_reaches_only_the_origin(origin, service, edge_with):
    origin.serve("/a")
    edge = await edge_with(service.rule)
    await edge.get("/a", {"Cookie": "user=ann"}, method="PUT", body=b"x" * 500_000)
    assert (len(origin.requests[0].body), service.requests[0].body) == (500_000, b"")
    assert service.requests[0]["x-forwarded-method"] == "PUT"


async def test_what_the_service_vouches_for_makes_a_variant_also_behind_a_peer(origin, service, start_edges):
    origin.routes["*"] = lambda seen: seen.reply(seen["remote-user"].encode(), FRESH)
    rule = {"path": "*", "forward_auth": {"url": f"{service.url}/verify", "copy_headers": "Remote-User"}}
    one, two = await start_edges(["e1", "e2"], site={"rules": [rule], "serials": 1000})
    path = path_with_order(one, "e2")
    for edge in (one, two):
        for name in ("ann", "bob"):
            assert (
                await edge.get(path, {"Cookie": f"user={name}", "Remote-User": "root"})
            ).body == name.encode()
    assert (len(origin.requests), len(service.requests)) == (2, 4)


async def test_nobody_comes_in_while_the_service_fails(origin, service, edge_with):
    origin.serve("/a")
    edge = await edge_with({"path": "*", "forward_auth": {"url": f"{service.url}/verify", "timeout": "0.3s"}})
    await edge.get("/a", {"Cookie": "user=ann"})
    service.routes["/verify"] = lambda seen: seen.edge_hangs_up()
    assert (await edge.get("/a", {"Cookie": "user=ann"})).status == 504
    await service.stop()
    assert (await edge.get("/a", {"Cookie": "user=ann"})).status == 502
