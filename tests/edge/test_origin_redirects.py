from tests.support.edges import SERIAL_HOST, SITE, path_with_order
from tests.support.http import FRESH


async def test_one_stored_redirect_serves_every_port_and_both_hostnames(origin, edge):
    origin.serve("/guide", b"", FRESH | {"Location": f"{origin.url}/guide/"}, 301)
    replies = [await edge.get("/guide"), await edge.get("/guide", host=f"{SITE}:8080")]
    replies.append(await edge.get(f"/{SITE}/guide", host=SERIAL_HOST))
    assert [reply["location"] for reply in replies] == ["/guide/", "/guide/", f"/{SITE}/guide/"]
    assert len(origin.requests) == 1


async def test_content_location_and_refresh_are_mapped_on_a_pass(origin, start_edge):
    edge = await start_edge(origin=f"{origin.url}/app", site={"origin_host": "inner"})
    origin.serve("*", b"", {"Content-Location": "/app/a", "Refresh": "0; url=http://inner/app/b"})
    reply = await edge.get("/form", method="POST", body=b"")
    assert (reply["content-location"], reply["refresh"]) == ("/a", "0; url=/b")


async def test_the_base_path_is_taken_off_once_behind_a_peer(origin, start_edges):
    edge, _ = await start_edges(("e1", "e2"), origin=f"{origin.url}/app", site={"serials": 1000})
    origin.serve("*", b"", FRESH | {"Location": f"{origin.url}/app/app/a"}, 302)
    assert (await edge.get(path_with_order(edge, "e2")))["location"] == "/app/a"


async def test_an_upgrade_to_https_is_no_loop(origin, start_edge):
    edge = await start_edge(site={"origin_host": "inner"}, trusted_proxies=["127.0.0.1"])
    origin.serve("/a", b"", FRESH | {"Location": "https://inner/a"}, 301)
    assert (await edge.get("/a"))["location"] == f"https://{SITE}/a"
    assert (await edge.get("/a", {"X-Forwarded-Proto": "https"}))["location"] == "https://inner/a"
