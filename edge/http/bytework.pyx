# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""`bytework.py` in Cython. That file says what each function does.

A `Headers` is the bytes that arrived and a table of where each line is, so only what is asked for is copied.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy

from edge.http import fields, hpack_tables
from edge.http.fields import HOP_BY_HOP, split_list

ctypedef const unsigned char* text_t

cdef enum:
    TOKEN = 1
    TEXT = 2
    TARGET = 4
    PRINTABLE = 8
    UPPER = 16
    SLOTS = 256
    LONGEST_NAME = 32
    LONGEST_METHOD = 32
    # A longer input is searched for its end first, or a head that trickles in would be parsed again and again.
    USUAL_HEAD = 4096
    LARGEST_BLOCK = 0x7FFFFFFF

cdef struct Line:
    uint32_t name, name_size, value, value_size, groups

cdef struct Known:
    unsigned char name[LONGEST_NAME]
    uint32_t size, groups, hpack_index

cdef extern from *:
    const uint64_t ONES "0x0101010101010101ULL"

cdef unsigned char CLASS[256]
cdef unsigned char LOWER[256]
# Lower case, with a dash for an underscore.
cdef unsigned char FOLDED[256]
cdef Known KNOWN[SLOTS]
cdef bytes PREFIX = fields.FORWARDING_PREFIX
cdef uint32_t FORWARDING = fields.FORWARDING, NOT_IN_HTTP2 = fields.NOT_IN_HTTP2, COOKIE = fields.COOKIE
cdef uint32_t WITH_UNDERSCORES = fields.WITH_UNDERSCORES
cdef frozenset PSEUDO = frozenset((b":method", b":scheme", b":authority", b":path"))


cdef inline text_t text_of(bytes data) noexcept:
    return <text_t>PyBytes_AS_STRING(data)


cdef inline bytes copy_of(text_t start, Py_ssize_t size):
    return PyBytes_FromStringAndSize(<const char*>start, size)


cdef inline size_t slot_of(text_t name, size_t size) noexcept:
    return (size * 37 + FOLDED[name[0]] * 11 + FOLDED[name[size - 1]] * 5 + FOLDED[name[size // 2]]) % SLOTS


cdef inline bint matches(text_t text, text_t wanted, size_t size, text_t table) noexcept:
    cdef size_t at
    for at in range(size):
        if table[text[at]] != wanted[at]:
            return False
    return True


cdef fill_tables():
    cdef int code
    cdef size_t slot
    cdef bytes name
    for code in range(256):
        byte = bytes([code])
        LOWER[code] = byte.lower()[0]
        FOLDED[code] = byte.lower().replace(b"_", b"-")[0]
        CLASS[code] = (
            TOKEN * (byte.isalnum() or byte in b"!#$%&'*+.^_`|~-")
            | TEXT * (code == 9 or (code >= 32 and code != 127))
            | TARGET * (code > 32 and code != 127 and byte != b"#")
            | PRINTABLE * (32 <= code < 127 and byte not in b'"\\')
            | UPPER * byte.isupper()
        )
    names = fields.GROUPS.keys() | fields.HPACK_INDEXES.keys()
    if len(names) > SLOTS // 2 or max(map(len, names)) > LONGEST_NAME:
        raise ImportError("the table of known fields has outgrown SLOTS or LONGEST_NAME")
    for name in sorted(names):
        slot = slot_of(text_of(name), len(name))
        while KNOWN[slot].size:
            slot = (slot + 1) % SLOTS
        memcpy(KNOWN[slot].name, text_of(name), len(name))
        KNOWN[slot].size, KNOWN[slot].groups = len(name), fields.GROUPS.get(name, 0)
        KNOWN[slot].hpack_index = fields.HPACK_INDEXES.get(name, 0)


fill_tables()


cdef inline Known* find_known(text_t name, size_t size, text_t table) noexcept:
    cdef size_t slot = slot_of(name, size) if size else 0
    while KNOWN[slot].size:
        if KNOWN[slot].size == size and matches(name, KNOWN[slot].name, size, table):
            return &KNOWN[slot]
        slot = (slot + 1) % SLOTS
    return NULL


cdef uint32_t groups_of(text_t name, size_t size) noexcept:
    cdef size_t prefix = PyBytes_GET_SIZE(PREFIX)
    cdef Known* known = find_known(name, size, FOLDED)
    if known:
        return known.groups & WITH_UNDERSCORES if memchr(name, c"_", size) else known.groups
    return FORWARDING if size >= prefix and matches(name, text_of(PREFIX), prefix, FOLDED) else 0


cdef inline Py_ssize_t skip(text_t text, Py_ssize_t at, Py_ssize_t stop, unsigned char kind) noexcept:
    """Past the bytes of that class."""
    while at + 4 <= stop and (
        CLASS[text[at]] & CLASS[text[at + 1]] & CLASS[text[at + 2]] & CLASS[text[at + 3]] & kind
    ):
        at += 4
    while at < stop and CLASS[text[at]] & kind:
        at += 1
    return at


cdef inline uint64_t word_at(text_t text) noexcept:
    cdef uint64_t word
    memcpy(&word, text, 8)
    return word


cdef inline uint64_t has_below(uint64_t word, unsigned char limit) noexcept:
    """Not zero if any of the eight bytes is less than `limit`, which is at most 128."""
    return (word - ONES * limit) & ~word & (ONES * 128)


cdef inline uint64_t has_byte(uint64_t word, unsigned char byte) noexcept:
    return has_below(word ^ (ONES * byte), 1)


cdef inline Py_ssize_t skip_text(text_t text, Py_ssize_t at, Py_ssize_t stop) noexcept:
    cdef uint64_t word
    while at + 8 <= stop:
        word = word_at(text + at)
        if has_below(word, 32) | has_byte(word, 127):
            break
        at += 8
    return skip(text, at, stop, TEXT)


cdef inline bint is_blank(unsigned char byte) noexcept:
    return byte == c" " or byte == c"\t"


cdef inline bint is_digit(unsigned char byte) noexcept:
    return c"0" <= byte <= c"9"


cdef inline bint is_line_end(text_t text, Py_ssize_t at, Py_ssize_t stop) noexcept:
    return at + 2 <= stop and text[at] == c"\r" and text[at + 1] == c"\n"


cdef Py_ssize_t find_pair(text_t text, Py_ssize_t at, Py_ssize_t stop, char first, char second) noexcept:
    """`stop` if it is not there."""
    cdef text_t found
    while at + 1 < stop:
        found = <text_t>memchr(text + at, first, stop - at - 1)
        if not found:
            break
        at = found - text + 1
        if text[at] == second:
            return at - 1
    return stop


cdef bint has_empty_line(text_t text, Py_ssize_t stop) noexcept:
    cdef Py_ssize_t at = find_pair(text, 0, stop, c"\r", c"\n")
    while at < stop and not is_line_end(text, at + 2, stop):
        at = find_pair(text, at + 2, stop, c"\r", c"\n")
    return at < stop


cdef inline char* put(char* out, text_t text, size_t size) noexcept:
    memcpy(out, text, size)
    return out + size


@cython.final
@cython.no_gc
@cython.freelist(64)
cdef class Headers:
    cdef bytes block
    cdef Line* table
    cdef Py_ssize_t count, room
    cdef readonly uint32_t groups

    def __init__(self, lines):
        cdef bytes name, value
        cdef Py_ssize_t at = 0
        lines = [(<bytes?>line[0], <bytes?>line[1]) for line in lines]
        self.count = self.groups = 0
        self.hold(b"".join([part for line in lines for part in line]))
        for name, value in lines:
            self.note(at, len(name), at + len(name), len(value))
            at += len(name) + len(value)

    def __dealloc__(self):
        PyMem_Free(self.table)

    cdef int hold(self, bytes block) except -1:
        if len(block) > LARGEST_BLOCK:
            raise ValueError("the headers are too large")
        self.block = block
        return 0

    cdef int append(self, Line line) except -1:
        cdef Line* grown
        if self.count == self.room:
            grown = <Line*>PyMem_Realloc(self.table, (2 * self.room + 24) * sizeof(Line))
            if not grown:
                raise MemoryError
            self.table, self.room = grown, 2 * self.room + 24
        self.table[self.count] = line
        self.count += 1
        self.groups |= line.groups
        return 0

    cdef int note(self, Py_ssize_t name, Py_ssize_t name_size, Py_ssize_t value, Py_ssize_t value_size) except -1:
        return self.append(Line(name, name_size, value, value_size, groups_of(text_of(self.block) + name, name_size)))

    cdef Py_ssize_t read(self, Py_ssize_t at, Py_ssize_t stop) except -2:
        """Notes the fields from `at` on. Gives the position after the empty line, or -1."""
        cdef text_t text = text_of(self.block)
        cdef Py_ssize_t colon, first, last, end
        while not is_line_end(text, at, stop):
            colon = skip(text, at, stop, TOKEN)
            if colon == at or colon == stop or text[colon] != c":":
                return -1
            first = colon + 1
            last = end = skip_text(text, first, stop)
            if not is_line_end(text, end, stop):
                return -1
            while first < last and is_blank(text[first]):
                first += 1
            while last > first and is_blank(text[last - 1]):
                last -= 1
            self.note(at, colon - at, first, last - first)
            at = end + 2
        return at + 2

    cdef inline bint is_named(self, Py_ssize_t index, bytes name) noexcept:
        cdef Line* line = self.table + index
        return line.name_size == PyBytes_GET_SIZE(name) and matches(
            text_of(self.block) + line.name, text_of(name), line.name_size, LOWER
        )

    cdef inline bytes name_at(self, Py_ssize_t index):
        return copy_of(text_of(self.block) + self.table[index].name, self.table[index].name_size)

    cdef inline bytes value_at(self, Py_ssize_t index):
        return copy_of(text_of(self.block) + self.table[index].value, self.table[index].value_size)

    @staticmethod
    def parse(bytes block not None):
        cdef Headers headers = empty(block)
        cdef text_t text = text_of(block)
        cdef Py_ssize_t at = 0, size = len(block), colon, end = find_pair(text, 0, size, c"\r", c"\n")
        while end < size:
            colon = find_pair(text, at, end, c":", c" ")
            headers.note(at, colon - at, min(colon + 2, end), end - min(colon + 2, end))
            at = end + 2
            end = find_pair(text, at, size, c"\r", c"\n")
        return headers

    cpdef get(self, bytes name, default=None):
        cdef Py_ssize_t index, first = -1
        if name is None:
            return default
        for index in range(self.count):
            if self.is_named(index, name):
                if first >= 0:
                    return self.joined(name)
                first = index
        return default if first < 0 else self.value_at(first)

    cdef bytes joined(self, bytes name):
        return b", ".join([self.value_at(index) for index in range(self.count) if self.is_named(index, name)])

    def __contains__(self, bytes name not None):
        cdef Py_ssize_t index
        for index in range(self.count):
            if self.is_named(index, name):
                return True
        return False

    @property
    def lines(self):
        return [(self.name_at(index), self.value_at(index)) for index in range(self.count)]

    @property
    def values(self):
        parts = {}
        for name, value in self.lines:
            parts.setdefault(name.lower(), []).append(value)
        return {name: b", ".join(each) for name, each in parts.items()}

    def serialize(self, uint32_t except_groups=0):
        cdef text_t text = text_of(self.block)
        cdef Py_ssize_t size = 0
        cdef Line line
        for line in self.table[: self.count]:
            if not line.groups & except_groups:
                size += line.name_size + line.value_size + 4
        cdef bytes result = PyBytes_FromStringAndSize(NULL, size)
        cdef char* out = PyBytes_AS_STRING(result)
        for line in self.table[: self.count]:
            if not line.groups & except_groups:
                out = put(put(out, text + line.name, line.name_size), <text_t>b": ", 2)
                out = put(put(out, text + line.value, line.value_size), <text_t>b"\r\n", 2)
        return result

    def except_for(self, uint32_t groups):
        cdef Line line
        if not self.groups & groups:
            return self
        cdef Headers rest = empty(self.block)
        for line in self.table[: self.count]:
            if not line.groups & groups:
                rest.append(line)
        return rest

    def of_groups(self, uint32_t groups):
        return [(self.name_at(at), self.value_at(at)) for at in range(self.count) if self.table[at].groups & groups]

    def adding(self, bytes name not None, bytes value not None):
        cdef Headers more = empty(self.block + name + value)
        cdef Py_ssize_t at = len(self.block)
        cdef Line line
        for line in self.table[: self.count]:
            more.append(line)
        more.note(at, len(name), at + len(name), len(value))
        return more

    def without(self, names):
        return [line for line in self.lines if line[0].lower() not in names]

    def only(self, names):
        return [line for line in self.lines if line[0].lower() in names]

    def tokens(self, bytes name not None):
        value = self.get(name)
        return split_list(value.lower()) if value else []

    def hop_by_hop(self):
        return HOP_BY_HOP.union(self.tokens(b"connection"))

    @property
    def media_type(self):
        return self.get(b"content-type", b"").partition(b";")[0].strip().lower()


cdef inline Headers empty(bytes block):
    cdef Headers headers = Headers.__new__(Headers)
    headers.hold(block)
    return headers


cdef inline bint is_version(text_t text, Py_ssize_t at, Py_ssize_t stop) noexcept:
    return (
        at + 8 <= stop
        and not memcmp(text + at, b"HTTP/", 5)
        and is_digit(text[at + 5])
        and text[at + 6] == c"."
        and is_digit(text[at + 7])
    )


cdef inline bytes version_at(text_t text):
    return b"1.1" if not memcmp(text, b"1.1", 3) else copy_of(text, 3)


cdef invalid(text_t text, Py_ssize_t stop, str reason):
    """What has no end yet is not judged."""
    if has_empty_line(text, stop):
        raise ValueError(reason)


cdef tuple with_fields(bytes data, Py_ssize_t at, Py_ssize_t stop, first, second, third):
    cdef Headers headers = empty(data)
    cdef Py_ssize_t end = headers.read(at, stop)
    if end < 0:
        return invalid(text_of(data), stop, "the headers are not valid HTTP: a line is not a name, a colon and text")
    if end < len(data):
        headers.block = copy_of(text_of(data), end)  # Or it would keep the body alive.
    return first, second, third, headers, end


def read_request_head(bytes data not None, Py_ssize_t limit):
    cdef text_t text = text_of(data)
    cdef Py_ssize_t stop = min(len(data), limit)
    if stop > USUAL_HEAD and not has_empty_line(text, stop):
        return None
    cdef Py_ssize_t first = skip(text, 0, stop, TOKEN)
    cdef Py_ssize_t second = skip(text, first + 1, stop, TARGET)
    if not (
        0 < first <= LONGEST_METHOD
        and first + 1 < second < stop
        and text[first] == text[second] == c" "
        and is_version(text, second + 1, stop)
        and is_line_end(text, second + 9, stop)
    ):
        return invalid(text, stop, "the request line is not valid HTTP")
    method = b"GET" if first == 3 and not memcmp(text, b"GET", 3) else copy_of(text, first)
    target = copy_of(text + first + 1, second - first - 1)
    return with_fields(data, second + 11, stop, method, target, version_at(text + second + 6))


def read_response_head(bytes data not None, Py_ssize_t limit):
    cdef text_t text = text_of(data)
    cdef Py_ssize_t stop = min(len(data), limit), end = 12
    if stop > USUAL_HEAD and not has_empty_line(text, stop):
        return None
    if stop > 12 and text[12] == c" ":
        end = skip(text, 13, stop, TEXT)
    if not (
        is_line_end(text, end, stop)
        and is_version(text, 0, stop)
        and text[8] == c" "
        and is_digit(text[9])
        and is_digit(text[10])
        and is_digit(text[11])
    ):
        return invalid(text, stop, "the status line is not valid HTTP")
    status = (text[9] - c"0") * 100 + (text[10] - c"0") * 10 + text[11] - c"0"
    return with_fields(data, end + 2, stop, version_at(text + 5), status, copy_of(text + 13, max(0, end - 13)))


cdef bint is_http2_line(bytes name, bytes value) noexcept:
    cdef text_t text = text_of(value)
    cdef Py_ssize_t at, size = PyBytes_GET_SIZE(value)
    for at in range(PyBytes_GET_SIZE(name)):
        if CLASS[text_of(name)[at]] & (TOKEN | UPPER) != TOKEN:
            return False
    if size and (is_blank(text[0]) or is_blank(text[size - 1])):
        return False
    return PyBytes_GET_SIZE(name) > 0 and skip_text(text, 0, size) == size


def read_http2_fields(decoded):
    cdef list each = list(decoded), crumbs = []
    cdef dict pseudo = {}
    cdef bytes name, value
    cdef Py_ssize_t index = 0, at = 0, room = 0
    cdef uint32_t groups
    for field in each:
        if len(<tuple?>field) < 2:
            raise ValueError("a field needs a name and a value")
        name, value = <bytes?>(<tuple>field)[0], <bytes?>(<tuple>field)[1]
        room += len(name) + len(value)
    cdef Headers headers = empty(PyBytes_FromStringAndSize(NULL, room))
    cdef char* block = PyBytes_AS_STRING(headers.block)
    for field in each:
        name, value = <bytes>(<tuple>field)[0], <bytes>(<tuple>field)[1]
        if index == len(pseudo) and name in PSEUDO and name not in pseudo:
            pseudo[name] = value
        elif not is_http2_line(name, value):
            raise ValueError(f"the field {name[:50]!r} is not valid")
        else:
            groups = groups_of(text_of(name), len(name))
            if groups & NOT_IN_HTTP2 and (name, value.lower()) != (b"te", b"trailers"):
                raise ValueError(f"the field {name!r} has no place in HTTP/2")
            if not groups & COOKIE:
                headers.append(Line(at, len(name), at + len(name), len(value), groups))
                at = put(put(block + at, text_of(name), len(name)), text_of(value), len(value)) - block
            elif value:
                crumbs.append(value)
        index += 1
    if crumbs:  # Each has left room for its name, which is more than its separator takes.
        value = b"; ".join(crumbs)
        headers.append(Line(at, 6, at + 6, len(value), COOKIE))
        put(put(block + at, <text_t>b"cookie", 6), text_of(value), len(value))
    return pseudo, headers, room + 4 * index


def is_path(bytes target not None):
    cdef Py_ssize_t size = len(target)
    return size > 0 and text_of(target)[0] == c"/" and skip(text_of(target), 0, size, TARGET) == size


cdef char* put_hpack_string(char* out, text_t text, size_t size) noexcept:
    cdef size_t left = size
    if size >= 127:
        out[0], left = 127, size - 127
        out += 1
        while left >= 128:
            out[0] = <char>(left & 127 | 128)
            out += 1
            left >>= 7
    out[0] = <char>left
    return put(out + 1, text, size)


def hpack_fields(bytes block not None):
    cdef Headers headers = Headers.parse(block)
    cdef text_t text = text_of(block)
    cdef Line line
    cdef Known* known
    cdef Py_ssize_t first, last, at
    # A line takes at most a marker and two sizes of six bytes, besides its text.
    cdef bytes room = PyBytes_FromStringAndSize(NULL, len(block) + 13 * headers.count)
    cdef char* out = PyBytes_AS_STRING(room)
    for line in headers.table[: headers.count]:
        if line.groups & NOT_IN_HTTP2:
            continue
        known = find_known(text + line.name, line.name_size, LOWER)
        if known and known.hpack_index:
            out[0], out[1] = 15, known.hpack_index - 15
            out += 2
        else:
            out = put_hpack_string(put(out, <text_t>b"\0", 1), text + line.name, line.name_size)
            for at in range(1, line.name_size + 1):
                (out - at)[0] = LOWER[<unsigned char>(out - at)[0]]
        first, last = line.value, line.value + line.value_size
        while first < last and is_blank(text[first]):
            first += 1
        while last > first and is_blank(text[last - 1]):
            last -= 1
        out = put_hpack_string(out, text + first, last - first)
    return copy_of(text_of(room), out - PyBytes_AS_STRING(room))


cdef struct HuffmanStep:
    unsigned short state
    unsigned char symbol, count

cdef enum:
    # The 256 starts of a code, and EOS.
    HUFFMAN_STATES = 257

cdef HuffmanStep HUFFMAN_STEPS[HUFFMAN_STATES * 16]
cdef bint HUFFMAN_ENDS[HUFFMAN_STATES]
cdef Py_ssize_t TABLE_BYTES = hpack_tables.TABLE_BYTES, FIELD_OVERHEAD = hpack_tables.FIELD_OVERHEAD
cdef tuple STATIC_TABLE = hpack_tables.STATIC_TABLE


cdef fill_huffman_tables():
    steps, ends = hpack_tables.huffman_machine()
    if len(ends) != HUFFMAN_STATES:
        raise ImportError("the Huffman code is not HPACK's")
    for at, (state, symbol) in enumerate(steps):
        HUFFMAN_STEPS[at] = HuffmanStep(state, symbol[0] if symbol else 0, len(symbol))
    for at, may_end in enumerate(ends):
        HUFFMAN_ENDS[at] = may_end


fill_huffman_tables()


cdef bytes from_huffman(text_t coded, Py_ssize_t size):
    cdef bytes room = PyBytes_FromStringAndSize(NULL, 2 * size + 2)
    cdef char* out = PyBytes_AS_STRING(room)
    cdef HuffmanStep step = HuffmanStep(0, 0, 0)
    cdef Py_ssize_t at
    for at in range(size):
        step = HUFFMAN_STEPS[step.state * 16 + (coded[at] >> 4)]
        out[0] = step.symbol
        out += step.count
        step = HUFFMAN_STEPS[step.state * 16 + (coded[at] & 15)]
        out[0] = step.symbol
        out += step.count
    if not HUFFMAN_ENDS[step.state]:
        raise ValueError("a string has EOS in it, or wrong padding")
    return copy_of(text_of(room), out - PyBytes_AS_STRING(room))


cdef inline Py_ssize_t hpack_integer(bytes block, Py_ssize_t* at, int mask) except -1:
    """Moves `at` past it."""
    cdef text_t text = text_of(block)
    cdef Py_ssize_t value, count, size = PyBytes_GET_SIZE(block)
    if at[0] < size:
        value = text[at[0]] & mask
        at[0] += 1
        if value < mask:
            return value
        for count in range(min(4, size - at[0])):
            value += (text[at[0]] & 0x7F) << 7 * count
            at[0] += 1
            if text[at[0] - 1] < 0x80:
                return value
    raise ValueError("a number is cut short, or too long")


cdef bytes read_hpack_string(bytes block, Py_ssize_t* at):
    cdef Py_ssize_t first = at[0]
    cdef Py_ssize_t size = hpack_integer(block, at, 0x7F)
    cdef text_t start = text_of(block) + at[0]
    if size > PyBytes_GET_SIZE(block) - at[0]:
        raise ValueError("a string is cut short")
    at[0] += size
    return from_huffman(start, size) if text_of(block)[first] & 0x80 else copy_of(start, size)


cdef inline Py_ssize_t text_size(tuple field) except -1:
    return len(<bytes>field[0]) + len(<bytes>field[1])


@cython.final
cdef class HpackDecoder:
    cdef list table
    cdef Py_ssize_t size, capacity

    def __cinit__(self):
        self.table, self.size, self.capacity = list(STATIC_TABLE), 0, TABLE_BYTES

    def decode(self, bytes block not None, Py_ssize_t room):
        cdef list found = []
        cdef tuple field
        cdef Py_ssize_t at = 0, capacity
        cdef unsigned char first
        while at < len(block):
            first = text_of(block)[at]
            if first & 0xE0 == 0x20:
                capacity = hpack_integer(block, &at, 0x1F)
                if found or capacity > TABLE_BYTES:
                    raise ValueError("the table cannot take that size here")
                self.capacity = capacity
                self.evict()
            else:
                field = self.entry(hpack_integer(block, &at, 0x7F)) if first & 0x80 else self.literal(block, &at)
                found.append(field)
                room -= text_size(field)
            room -= FIELD_OVERHEAD
            if room < 0:
                raise OverflowError("the fields are too large")
        return found

    cdef tuple entry(self, Py_ssize_t index):
        if not 0 < index <= len(self.table):
            raise ValueError("an index is not in the table")
        return <tuple>self.table[index - 1]

    cdef tuple literal(self, bytes block, Py_ssize_t* at):
        cdef bint enters_table = text_of(block)[at[0]] & 0x40
        cdef Py_ssize_t index = hpack_integer(block, at, 0x3F if enters_table else 0x0F)
        name = self.entry(index)[0] if index else read_hpack_string(block, at)
        cdef tuple field = (name, read_hpack_string(block, at))
        if enters_table:
            self.table.insert(len(STATIC_TABLE), field)
            self.size += text_size(field) + FIELD_OVERHEAD
            self.evict()
        return field

    cdef int evict(self) except -1:
        while self.size > self.capacity:
            self.size -= text_size(self.table.pop()) + FIELD_OVERHEAD
        return 0


def is_plain_text(bytes text not None, bytes unless_it_has not None):
    cdef text_t start = text_of(text), wanted = text_of(unless_it_has)
    cdef Py_ssize_t at = 0, size = len(text), wanted_size = len(unless_it_has)
    cdef uint64_t word
    while at + 8 <= size:
        word = word_at(start + at)
        if has_below(word, 32) | word & (ONES * 128) | has_byte(word, 127) | has_byte(word, c'"') | has_byte(word, c"\\"):
            return False
        at += 8
    if skip(start, at, size, PRINTABLE) < size or not wanted_size:
        return False
    # A byte that has no case is the quickest to rule the word out by.
    for at in range(wanted_size):
        if not c"a" <= wanted[at] <= c"z" and not memchr(start, wanted[at], size):
            return True
    for at in range(size - wanted_size + 1):
        if matches(start + at, wanted, wanted_size, LOWER):
            return False
    return True


def has_any(bytes text not None, list words not None):
    cdef text_t start = text_of(text), wanted
    cdef Py_ssize_t at, size = len(text), wanted_size
    cdef unsigned char first
    for word in words:
        wanted, wanted_size = text_of(<bytes?>word), len(<bytes>word)
        if not wanted_size:
            return True
        first = wanted[0]
        for at in range(size - wanted_size + 1):
            if LOWER[start[at]] == first and matches(start + at, wanted, wanted_size, LOWER):
                return True
    return False


cdef inline Py_ssize_t digits_in(uint64_t number) noexcept:
    cdef Py_ssize_t count = 1
    while number >= 10:
        number //= 10
        count += 1
    return count


def compose(*parts):
    cdef Py_ssize_t total = 0, size, at
    cdef uint64_t number
    cdef const char* text
    for part in parts:
        if type(part) is bytes:
            total += PyBytes_GET_SIZE(part)
        elif type(part) is int:
            total += digits_in(part)
        else:
            PyUnicode_AsUTF8AndSize(<str?>part, &size)
            total += size
    cdef bytes result = PyBytes_FromStringAndSize(NULL, total)
    cdef char* out = PyBytes_AS_STRING(result)
    for part in parts:
        if type(part) is bytes:
            out = put(out, text_of(part), PyBytes_GET_SIZE(part))
        elif type(part) is int:
            number = part
            size = digits_in(number)
            for at in range(size - 1, -1, -1):
                out[at] = c"0" + number % 10
                number //= 10
            out += size
        else:
            text = PyUnicode_AsUTF8AndSize(part, &size)
            out = put(out, <text_t>text, size)
    return result
