"""`up` with pages through the edges."""

from tests.support.network import fetch_from_edge, running_network

PAGE = '<!doctype html><img src="/a.png">'


def test_a_whole_site_comes_from_the_edges_as_it_was_written(tmp_path):
    (tmp_path / "index.html").write_text(PAGE)
    with running_network("--origin", tmp_path, "--whole-site") as network:
        edge = network.ready["edges"][0]
        assert network.ready["site"] == f"http://site.localhost:{edge['address'].rpartition(':')[2]}/"
        page = fetch_from_edge(edge, network.ready["site"])
    assert (page.text, "cache-status" in page.headers) == (PAGE, True)
