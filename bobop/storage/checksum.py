"""The model file's checksum: the CRC-32 of all of its bytes, with the checksum's own as zeros."""

import zlib

KEY = "checksum"
BLANK = "crc32:00000000"
_MARKER = b':"crc32:'  # no text in the header can hold this, as its quotes would be escaped
_DIGITS = 8


def sealed(content: bytes) -> bytes:
    """A file whose header has the blank checksum, with the true one in its place."""
    start = content.index(_MARKER) + len(_MARKER)
    return b"%b%08x%b" % (content[:start], zlib.crc32(content), content[start + _DIGITS :])


def is_intact(content: bytes, required: bool) -> bool:
    """A file from before checksums passes, unless one is `required`."""
    found = content.find(_MARKER, 8, 8 + int.from_bytes(content[:8], "little"))
    if found < 0:
        return not required
    start, view = found + len(_MARKER), memoryview(content)
    head = zlib.crc32(b"0" * _DIGITS, zlib.crc32(view[:start]))
    return content.startswith(b"%08x" % zlib.crc32(view[start + _DIGITS :], head), start)
