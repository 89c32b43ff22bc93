"""How long a gzip or xz file is once unpacked, by its own record.

Unpacking one as far as the limit would take from 3 to 24 s.
"""

import io
import os
import re

# Deflate shrinks nothing by more than this, so a larger record comes from a damaged file.
_GZIP_RATIO = 1032
_LONGEST_XZ_INDEX = 2**20


def gzip_length(file: io.BufferedReader) -> int:
    """At most the unpacked length: gzip records that of its last member, modulo 2^32."""
    packed = file.seek(-4, os.SEEK_END)
    size = int.from_bytes(file.read(4), "little")
    return size if size <= _GZIP_RATIO * packed else 0


def xz_length(file: io.BufferedReader) -> int:
    """The length of the last stream, from the index that stands before its 12-byte footer."""
    file.seek(-12, os.SEEK_END)
    footer = file.read(12)
    length = 4 * (int.from_bytes(footer[4:8], "little") + 1)
    if not footer.endswith(b"YZ") or length > _LONGEST_XZ_INDEX:
        return 0
    file.seek(-12 - length, os.SEEK_END)
    # Seven bits a byte: a marker, the number of blocks, then two sizes for each.
    fields = re.findall(rb"[\x80-\xff]{0,8}[\x00-\x7f]", file.read(length))
    values = [sum((byte & 127) << 7 * at for at, byte in enumerate(field)) for field in fields]
    return sum(values[3 : 2 + 2 * values[1] : 2])
