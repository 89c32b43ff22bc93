"""From a file's bytes to its lines of text."""

import codecs
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing

from numpyro_dagmix._table.content import File
from numpyro_dagmix._table.source import check_bytes
from numpyro_dagmix._words import keyword, quoted

# The usual legacy encodings. Among all that the detector knows, it is less often right.
_SCRIPTS = "cp1252 cp1251 koi8_r cp1253 cp1256 cp874 cp932 gb18030 cp949 big5 mac_roman"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b]")
_LONGEST_LINE = 2**25


def is_text(file: File) -> bool:
    """Whether a file may be text. A few control characters are damage, reported by their line."""
    head = file.content.head[:100_000]
    encodings = _known_encoding(file) or "utf-8", json.detect_encoding(head)
    texts = (head.decode(encoding, "replace") for encoding in encodings)
    return any(len(_CONTROL.findall(text)) <= text.count("\n") // 4 for text in texts)


def text_lines(file: File) -> Iterator[str]:
    """The lines of a file's text, which is decoded only as far as they are taken."""
    check_bytes(file.content.path.stat().st_size if file.content.path else 0)
    blocks = file.cleanup.enter_context(closing(_blocks(file)))
    return itertools.chain.from_iterable(map(io.StringIO, blocks))


def _blocks(file: File) -> Generator[str, None, None]:
    """A file's text in blocks of whole lines, with every line end made a line feed.

    Unless the encoding is known, the first chunk that is not ASCII decides it.
    """
    known = _known_encoding(file)
    encoding, rest, line = known or "utf-8", "", 1
    decoder = codecs.getincrementaldecoder(encoding)()
    for chunk in itertools.chain(file.content.chunks(), [b""]):
        try:
            try:
                text = rest + decoder.decode(chunk, final=not chunk)
            except UnicodeDecodeError as error:
                if known:
                    raise
                known = encoding = _guess_encoding(error.object, file)
                decoder = codecs.getincrementaldecoder(encoding)()
                text = rest + decoder.decode(error.object, final=not chunk)
        except UnicodeDecodeError as error:
            line += error.object.count(b"\n", 0, error.start)
            raise ValueError(
                f"line {line} is not valid {error.encoding} text. Name the file's encoding with "
                f"{keyword('encoding')}, or save it as UTF-8."
            ) from None
        known = known if text.isascii() else encoding
        found = _CONTROL.search(text, 0, 100_000) if line == 1 else None
        if (at := found.start() if found else text.find("\0")) >= 0:
            line += text.count("\n", 0, at)
            raise ValueError(
                f"line {line} holds control characters when read as {encoding}, so the file is "
                "damaged or is not a text table. Remove them, or if its encoding is another, name "
                f"it with {keyword('encoding')}."
            )
        # A carriage return at the end of a chunk may belong with a line feed in the next.
        body = text.rstrip("\r") if chunk else text.rstrip("\x1a")
        block = re.sub(r"(?<!\r)\r++\n", "\n", body) if "\r\r\n" in body else body
        block = block.replace("\r\n", "\n").replace("\r", "\n")
        end = block.rfind("\n") + 1 if chunk else len(block)
        block, rest = block[:end], block[end:] + text[len(body) :]
        if len(rest) > _LONGEST_LINE:
            raise ValueError(f"line {line} has over {_LONGEST_LINE:,} characters: it is no row.")
        yield block.lstrip("\ufeff") if line == 1 else block
        line += block.count("\n")


def _known_encoding(file: File) -> str | None:
    """The given encoding, or else the form of Unicode that a mark or the first zero bytes show."""
    given, shown = file.options.checked_encoding(), json.detect_encoding(file.content.head)
    # Without a mark, "utf-16" leaves the order of the bytes open.
    if shown == "utf-8-sig" or (given and shown.startswith(codecs.lookup(given).name)):
        return shown.removesuffix("-sig")
    return given or (None if shown == "utf-8" else shown)


def _guess_encoding(data: bytes, file: File) -> str:
    """UTF-8 if the bytes mostly fit it, or else a legacy encoding, with a notice of any guess."""
    text = data.decode("utf-8", "replace")
    # UTF-8 with a few stray bytes is damaged, and no other encoding would read it right.
    if len(re.findall(r"[^\x00-\x7f]", text)) > 4 * text.count("\ufffd"):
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
