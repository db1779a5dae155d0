import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backbone.config import parse_config
from backbone.purging.purges import decode_purges, encode_purges
from backbone.purging.requests import ApiError, parse_request, purges_of

RULES = [{"path": "/shop/*", "drop_query": "utm_*", "sort_query": True}]
CONFIG = parse_config(
    {
        "sites": {
            "a.test": {"origin": ".", "url": "http://127.0.0.1:8080", "rules": RULES},
            "bücher.test": {"origin": "."},
        }
    }
)


def purges(**request):
    return purges_of(parse_request(json.dumps(request).encode()), CONFIG)


@pytest.mark.parametrize(
    ("asked", "subjects"),
    [
        ({"urls": "https://A.test./x#top"}, [b"/a.test/x"]),
        ({"urls": "a.test"}, [b"/a.test/"]),
        ({"urls": "http://127.0.0.1:8080/x?"}, [b"/a.test/x?"]),
        ({"urls": "http://a7.g.cdn.localhost:8180/a.test/x"}, [b"/a.test/x"]),
        ({"urls": "a.test/shop/?b=1&utm_x=2&a=3"}, [b"/a.test/shop/?a=3&b=1"]),
        ({"urls": "http://bücher.test/é x"}, [b"/xn--bcher-kva.test/%C3%A9%20x"]),
        ({"urls": "a.test/?q='x'"}, [b"/a.test/?q=%27x%27", b"/a.test/?q='x'"]),
        ({"prefixes": "a.test/img/*"}, [b"/a.test/img/"]),
        ({"sites": "127.0.0.1:8080"}, [b"/a.test/"]),
        ({"tags": "red", "tag_site": "a.test"}, [b"a.test red"]),
        ({"everything": True}, [b"/"]),
    ],
)
def test_subjects_are_the_edges_keys(asked, subjects):
    assert [purge.subject for purge in purges(**asked)] == subjects


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({}, "nothing to purge"),
        ({"urls": "/x"}, "names no host"),
        ({"urls": "ftp://a.test/"}, "not an http"),
        ({"urls": "a.tset/x"}, "a.test"),
        ({"urls": "a.test/" + "x" * 9000}, "8192"),
        ({"urls": [1]}, "urls: "),
        ({"prefixes": ""}, "not a URL"),
        ({"sites": "a.test/blog"}, "as a prefix"),
        ({"tags": "a,b"}, "not a tag"),
        ({"tags": ["a"] * 10_001}, "10000"),
        ({"tags": "a", "timeout": "1h"}, "300"),
    ],
)
def test_mistakes_are_named(asked, words):
    with pytest.raises(ApiError, match=words):
        purges(**asked)


@given(
    st.sampled_from(["urls", "prefixes", "sites", "tags"]),
    st.sampled_from(["", "http://", "http://a.test/", "http://a1.g.cdn.localhost/a.test"]),
    st.text(),
)
def test_any_text_is_refused_or_survives_the_log(kind, start, text):
    try:
        made = purges(**{kind: start + text})
    except ApiError as error:
        assert error.status == 400
    else:
        assert list(decode_purges(encode_purges(made))) == made
