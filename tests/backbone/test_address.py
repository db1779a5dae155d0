import pytest

from backbone.naming.address import Address, ListenError, bind
from tests.support import free_port


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("192.0.2.1:8080", "192.0.2.1:8080"),
        ("192.0.2.1", "192.0.2.1:80"),
        ("[2001:DB8:0::1]:53", "[2001:db8::1]:53"),
        (":81", "0.0.0.0:81"),
        (" Edge.Example.:81 ", "edge.example:81"),
    ],
)
def test_addresses(text, written):
    assert str(Address.parse(text, default_port=80)) == written


@pytest.mark.parametrize("text", ["", "host", "host:0", "host:65536", "host:http", "300.0.0.1:80", "::1:80"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(ValueError, match="is not a"):
        Address.parse(text)


def test_a_taken_port_is_named():
    address = Address("127.0.0.1", free_port())
    with bind(address), pytest.raises(ListenError, match=f"port {address.port} is taken") as caught:
        bind(address)
    assert caught.value.taken
