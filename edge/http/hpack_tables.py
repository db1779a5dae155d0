"""The constants of HPACK (RFC 7541), for `bytework`'s decoder."""

from typing import Final

from edge.http.fields import Line

# The size of the dynamic table, since the edge never announces another; and what an entry takes besides its text.
TABLE_BYTES: Final = 4096
FIELD_OVERHEAD: Final = 32

# Appendix A, from index 1.
STATIC_TABLE: Final[tuple[Line, ...]] = tuple(
    (entry.partition(b"=")[0], entry.partition(b"=")[2].replace(b",", b", "))
    for entry in b"""
    :authority :method=GET :method=POST :path=/ :path=/index.html :scheme=http :scheme=https :status=200
    :status=204 :status=206 :status=304 :status=400 :status=404 :status=500 accept-charset
    accept-encoding=gzip,deflate accept-language accept-ranges accept access-control-allow-origin age allow
    authorization cache-control content-disposition content-encoding content-language content-length
    content-location content-range content-type cookie date etag expect expires from host if-match
    if-modified-since if-none-match if-range if-unmodified-since last-modified link location max-forwards
    proxy-authenticate proxy-authorization range referer refresh retry-after server set-cookie
    strict-transport-security transfer-encoding user-agent vary via www-authenticate
    """.split()
)

# Appendix B. The code is canonical, so its lengths say all. The one code left over, of 30 ones, is EOS.
_SYMBOLS_BY_LENGTH: Final = {
    5: b"012aceiost",
    6: b" %-./3456789=A_bdfghlmnpru",
    7: b":BCDEFGHIJKLMNOPQRSTUVWYjkqvwxyz",
    8: b"&*,;XZ",
    10: b'!"()?',
    11: b"'+|",
    12: b"#>",
    13: b"\x00$@[]~",
    14: b"^}",
    15: b"<`{",
    19: bytes.fromhex("5cc3d0"),
    20: bytes.fromhex("808283a2b8c2e0e2"),
    21: bytes.fromhex("99a1a7acb0b1b3d1d8d9e3e5e6"),
    22: bytes.fromhex("8184858688929a9ca0a3a4a9aaadb2b5b9babbbdbec4c6e4e8e9"),
    23: bytes.fromhex("0187898a8b8c8d8f93959697989b9d9ea5a6a8aeafb4b6b7bcbfc5e7ef"),
    24: bytes.fromhex("098e9091949fabced7e1eced"),
    25: bytes.fromhex("c7cfeaeb"),
    26: bytes.fromhex("c0c1c8c9cacdd2d5dadbeef0f2f3ff"),
    27: bytes.fromhex("cbccd3d4d6dddedff1f4f5f6f7f8fafbfcfdfe"),
    28: bytes.fromhex("020304050607080b0c0e0f1011121314151718191a1b1c1d1e1f7fdcf9"),
    30: bytes.fromhex("0a0d16"),
}


def _huffman_codes() -> dict[str, int]:
    """Each symbol, by its bits."""
    codes, code = {}, 0
    for length in range(1, 31):
        code <<= 1
        for symbol in _SYMBOLS_BY_LENGTH.get(length, b""):
            codes[f"{code:0{length}b}"] = symbol
            code += 1
    return codes


def huffman_machine() -> tuple[list[tuple[int, bytes]], list[bool]]:
    """A state is the start of a code; state 0 is the empty one.

    At `state * 16 + four bits` are the next state and the symbol that has ended, if any. The second list says in
    which states a string may end: after at most seven ones (§5.2). EOS leads to a state that is never left.
    """
    codes = _huffman_codes()
    starts = sorted({code[:size] for code in codes for size in range(len(code))} | {"1" * 30})
    states = {start: number for number, start in enumerate(starts)}
    steps = []
    for start in starts:
        for nibble in range(16):
            bits, symbol = start, b""
            for bit in f"{nibble:04b}":
                bits = (bits + bit)[:30]
                if bits in codes:
                    bits, symbol = "", bytes([codes[bits]])
            steps.append((states[bits], symbol))
    return steps, [len(start) < 8 and "0" not in start for start in starts]
