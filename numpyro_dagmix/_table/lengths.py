"""How long a gzip, xz or bz2 file is once unpacked, found without unpacking all of it."""

import bz2
import io
import itertools
import os
import re
from collections import Counter

import numpy as np

# Deflate shrinks nothing by more than this, so a larger record comes from a damaged file.
_GZIP_RATIO = 1032
_LONGEST_XZ_INDEX = 2**20
_BZ2_BLOCK, _BZ2_END = b"1AY&SY", b"\x17rE8P\x90"
_BZ2_SCANNED_BYTES, _BZ2_SAMPLED_BLOCKS = 2**24, 8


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


def bz2_length(file: io.BufferedReader) -> int:
    """An estimate of the unpacked length, which bz2 does not record, or 0 if the file is damaged.

    The blocks at the start of the file are found, and a few are unpacked to give the ratio. Blocks
    with one checksum have one length, so the result is exact for a small or a repetitive file.
    """
    packed = file.read(_BZ2_SCANNED_BYTES)
    blocks = _bz2_blocks(packed)
    copies = Counter(map(_bz2_checksum, blocks))
    distinct = list({_bz2_checksum(block): block for block in blocks}.values())
    sample = distinct[:: len(distinct) // _BZ2_SAMPLED_BLOCKS + 1]
    if not sample:
        return 0
    try:
        lengths = list(map(_bz2_block_length, sample))
    except OSError:
        return 0
    weights = [copies[_bz2_checksum(block)] for block in sample]
    ratio = np.dot(weights, lengths) / np.dot(weights, list(map(len, sample)))
    return round(ratio * sum(map(len, blocks)) * file.seek(0, os.SEEK_END) / len(packed))


def _bz2_blocks(packed: bytes) -> list[memoryview]:
    """The whole blocks in some bz2 data, each moved from whatever bit it starts at to a byte."""
    array = np.frombuffer(packed + b"\0", np.uint8)
    shifted = [(array[:-1] << bit | array[1:] >> (8 - bit)).tobytes() for bit in range(8)]
    marks = sorted(
        (found.start(), bit, mark)
        for bit, data in enumerate(shifted)
        for mark in (_BZ2_BLOCK, _BZ2_END)
        for found in re.finditer(re.escape(mark), data)
    )
    return [
        memoryview(shifted[bit])[start : end + 2]
        for (start, bit, mark), (end, _, _) in itertools.pairwise(marks)
        if mark == _BZ2_BLOCK
    ]


def _bz2_checksum(block: memoryview) -> bytes:
    return bytes(block[len(_BZ2_BLOCK) : len(_BZ2_BLOCK) + 4])


def _bz2_block_length(block: memoryview) -> int:
    decompressor = bz2.BZ2Decompressor()
    length = len(decompressor.decompress(b"BZh9" + block))
    # With no end to its stream, the decompressor holds some of its output back.
    while rest := decompressor.decompress(b""):
        length += len(rest)
    return length
