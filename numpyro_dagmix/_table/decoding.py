"""From a file's bytes to its lines of text."""

import codecs
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator

from numpyro_dagmix._table.content import CHUNK_BYTES, File, parsing
from numpyro_dagmix._table.source import check_bytes
from numpyro_dagmix._words import keyword, quoted

# The usual legacy encodings. Among all that the detector knows, it is less often right.
_SCRIPTS = "cp1252 cp1251 koi8_r cp1253 cp1256 cp874 cp932 gb18030 cp949 big5 mac_roman"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b]")
# A byte that does not fit the encoding is kept as a lone surrogate, so that its line can be named.
_KEEP, _KEPT_BYTE = "surrogateescape", re.compile(r"[\udc80-\udcff]")
_LONGEST_LINE = 2**25


def is_text(file: File) -> bool:
    """Whether a file may be text. A few control characters are damage, reported by their line."""
    text = file.head[:100_000].decode(_known_encoding(file) or "utf-8", "replace")
    return len(_CONTROL.findall(text)) <= text.count("\n") // 4


def text_lines(file: File) -> Iterator[str]:
    """The lines of a file's text, which is decoded only as far as they are taken."""
    return itertools.chain.from_iterable(map(io.StringIO, _blocks(file)))


def _blocks(file: File) -> Iterator[str]:
    """A file's text in blocks of whole lines. The first that is not ASCII decides the encoding."""
    known, guessed, line, size = _known_encoding(file), None, 1, 0
    stream = io.TextIOWrapper(file.open(), known or "utf-8", _KEEP)
    while True:
        with parsing(f"{stream.encoding} text"):
            text = stream.read(CHUNK_BYTES) + stream.readline(_LONGEST_LINE)
        if not text:
            return
        check_bytes(size := size + len(text))
        if len(text) >= CHUNK_BYTES + _LONGEST_LINE:
            raise ValueError(f"a line has over {_LONGEST_LINE:,} characters, so it is no row.")
        if not known and not text.isascii():
            data = text.encode("utf-8", _KEEP)
            guessed = guessed or _guess_encoding(data, file)
            text = data.decode(guessed, _KEEP)
        # A search for every control character is slow, so later blocks are searched for one.
        control = _CONTROL.search(text) if line == 1 or "\0" in text else None
        if stray := control or (not text.isascii() and _KEPT_BYTE.search(text)):
            line += text.count("\n", 0, stray.start())
            fault = "holds control characters when read as" if control else "is not valid"
            raise ValueError(
                f"line {line} {fault} {guessed or stream.encoding} text. Correct it, or if the "
                f"file has another encoding, name that with {keyword('encoding')}."
            )
        yield text.lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file so
        line += text.count("\n")


def _known_encoding(file: File) -> str | None:
    """The given encoding, or else the form of Unicode that a mark or the zero bytes show."""
    given, shown = file.options.checked_encoding(), json.detect_encoding(file.head)
    # In UTF-16 of any script, each separator and line end has a zero byte on the same side.
    even, odd = file.head[::2].count(0), file.head[1::2].count(0)
    if shown == "utf-8" and abs(even - odd) > file.head.count(b"\n") > 0:
        shown = "utf-16-le" if odd > even else "utf-16-be"
    # Without a mark, "utf-16" leaves the order of the bytes open.
    if shown == "utf-8-sig" or (given and shown.startswith(codecs.lookup(given).name)):
        return shown.removesuffix("-sig")
    return given or (None if shown == "utf-8" else shown)


def _guess_encoding(data: bytes, file: File) -> str:
    """UTF-8 if the bytes mostly fit it, or else a legacy encoding, with a notice of any guess."""
    text = data.decode("utf-8", _KEEP)
    # UTF-8 with a few stray bytes is damaged, and no other encoding would read it right.
    if len(re.findall(r"[^\x00-\x7f]", text)) > 4 * len(_KEPT_BYTE.findall(text)):
        return "utf-8"
    if file.options.likely_encoding:
        return file.options.likely_encoding
    from charset_normalizer import from_bytes

    lines = (line for line in data.splitlines() if not line.isascii())
    # Separators and numbers would look like noise to the detector, so it gets the words alone.
    cells = re.split(rb'[\t;,\n"]', b"\n".join(itertools.islice(lines, 500)))
    sample = b" ".join(cell for cell in cells if not cell.isascii())
    runs = re.findall(rb"[\x80-\xff]+", sample)
    # Letters that stand alone are accents. The detector would take those of µg and °C for Korean.
    western = sum(map(len, runs)) < 1.5 * len(runs) and not re.search(
        rb"[\x81\x8d\x8f\x90\x9d]", sample
    )
    best = None if western else from_bytes(sample, cp_isolation=_SCRIPTS.split()).best()
    encoding = best.encoding if best else "cp1252"
    file.note(about_guess(encoding, sample.decode(encoding, "replace")))
    return encoding


def about_guess(encoding: str, text: str) -> str:
    """A notice of a guessed encoding. It shows single letters, since a word may name a subject."""
    letters = Counter(letter for letter in text if not letter.isascii()).most_common(6)
    return (
        f"The file is not UTF-8, and was read as {encoding}, which gives letters such as "
        f"{quoted(sorted(dict(letters)), 6)}. If those look wrong, name the encoding with "
        f"{keyword('encoding')}."
    )
