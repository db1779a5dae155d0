"""The keys for buckets, probes and aliases, and what follows from them without a socket."""

import calendar
import tomllib

import pytest

from backbone.config import ConfigError, dump_config, parse_config
from backbone.config.buckets import Keys, bucket_access
from backbone.config.origins import Bucket
from backbone.errors import EdgewardError
from edge.upstream.s3.signature import signed
from origin.server import create_app

KEYS = {"access_key": "ID", "secret_key": "hunter2"}
VARIABLES = {"AWS_ACCESS_KEY_ID": "A", "AWS_SECRET_ACCESS_KEY": "B", "AWS_SESSION_TOKEN": "C"}


def config_with(**site):
    other = {"origin": "http://app", "aliases": "old.test"}
    return parse_config({"sites": {"b.test": other, "a.test": {"origin": "s3://b", **site}}})


@pytest.mark.parametrize(
    ("method", "path", "fields", "signature"),
    [
        (
            "GET",
            "/test.txt",
            {"range": "bytes=0-9"},
            "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41",
        ),
        (
            "PUT",
            "/test%24file.text",
            {
                "date": "Fri, 24 May 2013 00:00:00 GMT",
                "x-amz-storage-class": "REDUCED_REDUNDANCY",
                "x-amz-content-sha256": "44ce7dd67c959e0d3524ffac1771dfbba87d2b6b4b4e99e42034a8b803f8b072",
            },
            "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd",
        ),
    ],
)
def test_the_signatures_that_aws_documents(method, path, fields, signature):
    keys = Keys("AKIAIOSFODNN7EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY")
    fields = fields | {"host": "examplebucket.s3.amazonaws.com"}
    made = signed(method, path, fields, keys, "us-east-1", calendar.timegm((2013, 5, 24, 0, 0, 0)))
    assert made["authorization"].endswith(f",Signature={signature}")


@pytest.mark.parametrize(
    ("name", "table", "variables", "url"),
    [
        ("b", {}, {}, "https://b.s3.us-east-1.amazonaws.com"),
        ("b.c", {}, {"AWS_DEFAULT_REGION": "eu-west-1"}, "https://s3.eu-west-1.amazonaws.com/b.c"),
        ("b", {"region": "cn-north-1"}, {"AWS_REGION": "x"}, "https://b.s3.cn-north-1.amazonaws.com.cn"),
        ("b", {}, {"AWS_ENDPOINT_URL": "http://s3.test:9000/base/"}, "http://s3.test:9000/base/b"),
        ("b", {"endpoint": "https://s3.test", "addressing": "virtual"}, {}, "https://b.s3.test"),
    ],
)
def test_where_a_bucket_is(name, table, variables, url):
    access = bucket_access(f"s3://{name}", Bucket(**table), variables)
    assert access.server + access.root == url


def test_keys_come_whole_from_the_table_or_the_environment():
    def keys(variables, **table):
        return bucket_access("s3://b", Bucket(**table), variables).keys

    assert (keys(VARIABLES), keys(VARIABLES, **KEYS)) == (Keys("A", "B", "C"), Keys("ID", "hunter2"))
    assert keys({}) is keys(VARIABLES, anonymous=True) is None
    with pytest.raises(ValueError, match="export the other one"):
        keys({"AWS_ACCESS_KEY_ID": "A"})


def test_it_round_trips_and_hides_its_keys(monkeypatch):
    monkeypatch.setenv("KEY", "hunter2")
    bucket = KEYS | {"secret_key": {"env": "KEY"}, "index": ""}
    config = config_with(origin="S3://b/my 100%/é/", bucket=bucket, health_check="/é?a")
    assert config.sites["a.test"].origin == ("s3://b/my 100%/é",)
    assert parse_config(tomllib.loads(dump_config(config))) == config
    assert "hunter2" not in repr(config)


@pytest.mark.parametrize(
    ("site", "message"),
    [
        ({"origin": "s3://ID:hunter2@b"}, "takes no keys"),
        ({"origin": "s3://ID:hunter2/x@b"}, "takes no keys"),
        ({"origin": "s3://localhost:9000/b"}, "`endpoint`"),
        ({"origin": "s3://"}, "s3://BUCKET/PREFIX"),
        ({"origin": "s3://b/a/../c"}, "without `//`"),
        ({"origin": ["s3://b", "http://app"]}, "of apps or of buckets"),
        ({"url": "s3://b"}, "not an origin's URL"),
        ({"address": "127.0.0.1:8080"}, "edges read a bucket themselves"),
        ({"origin_host": "x"}, "part of its signature"),
        ({"rules": [{"path": "*", "origin": "s3://c", "origin_host": "x"}]}, "rules[1].origin_host"),
        ({"origin": "http://app", "bucket": {}}, "no origin is a bucket"),
        ({"bucket": {"secret_key": "hunter2"}}, "go together"),
        ({"bucket": KEYS | {"secret_key": "hunter2\r\nX: y"}}, "without spaces"),
        ({"bucket": {"endpoint": "ID:hunter2@s3.test"}}, "the server's URL"),
        ({"bucket": {"endpoint": "http://10.0.0.1", "addressing": "virtual"}}, 'addressing = "path"'),
        ({"bucket": {"index": "../x"}}, "the name of a file"),
        ({"bucket": {"regoin": "x"}}, "did you mean `region`?"),
        ({"health_check": "healthz"}, 'such as "/healthz"'),
        ({"health_check": {"interval": 0}}, "too small"),
        ({"aliases": "b.test"}, "aliases[1]: b.test is the name of a site"),
        ({"aliases": "a.test"}, "aliases[1]: a.test is the name of a site"),
        ({"aliases": ["c.test", "OLD.test"]}, "aliases[2]: old.test is an alias of b.test already"),
        ({"aliases": "x.g.cdn.localhost"}, "are the edges'"),
    ],
)
def test_mistakes_are_named_without_a_secret(site, message):
    with pytest.raises(ConfigError) as caught:
        config_with(**site)
    assert message in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_the_origin_server_refuses_a_bucket():
    with pytest.raises(EdgewardError, match="edges read a bucket themselves"):
        create_app(config_with(), "a.test")
