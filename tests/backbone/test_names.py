import pytest
from hypothesis import given
from hypothesis import strategies as st

from backbone.naming.names import EdgeHosts, normalize_hostname, serial_of, split_edge_target
from rewriter.patterns import PathPatterns


def test_hostnames_are_normalised():
    assert normalize_hostname(" Example.COM. ") == "example.com"
    assert normalize_hostname("Bücher.example") == "xn--bcher-kva.example"


@pytest.mark.parametrize("text", ["", "a..b", "-a.com", "http://a.com", "a.com:80", "a b", "a" * 64])
def test_what_is_no_hostname_is_refused(text):
    with pytest.raises(ValueError, match="is not a hostname"):
        normalize_hostname(text)


def test_serials_never_change():
    assert [serial_of("example.com", path) for path in ("/", "/af/x.gif", "/a%20b.css")] == [718, 722, 718]


@pytest.mark.parametrize("serials", [1, 4, 16])
def test_a_site_uses_exactly_its_number_of_serials(serials):
    assert len({serial_of("example.com", f"/{n}.png", serials) for n in range(500)}) == serials


@given(st.text("ab/%20.", max_size=12), st.sampled_from(["", "?", "?v=1", "?next=/a?b"]))
def test_an_edge_url_leads_back_to_its_object(path, query):
    hosts = EdgeHosts("cdn.test", "http", 8180)
    authority, _, target = hosts.url("example.com", f"/{path}{query}").removeprefix("http://").partition("/")
    assert split_edge_target(f"/{target}") == ("example.com", f"/{path}{query}")
    assert hosts.serial_in(authority.removesuffix(":8180")) == serial_of("example.com", f"/{path}")


def test_only_serial_hostnames_have_a_serial():
    hosts = EdgeHosts("cdn.test")
    assert hosts.serial_in("A7.G.cDn.TeSt.") == 7
    for name in ("a07.g.cdn.test", "a1000.g.cdn.test", "x.a7.g.cdn.test", "a7.g.cdn.test.org", "g.cdn.test"):
        assert hosts.serial_in(name) is None


def test_patterns_match_the_whole_decoded_path():
    patterns = PathPatterns(["*.png", "/my files/*"])
    assert patterns.match("/a/b.png?v=1")
    assert patterns.match("/my%20files/a/b")
    assert not patterns.match("/a.png.txt")
    assert not PathPatterns([]).match("/")
