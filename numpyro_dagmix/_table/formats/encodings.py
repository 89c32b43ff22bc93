"""From bytes to lines of text."""

import codecs
import io
import itertools
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import closing

from numpyro_dagmix._table.formats.content import Content
from numpyro_dagmix._table.source import FileOptions, Source
from numpyro_dagmix._table.values import listed

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b]")
_LONGEST_LINE = 2**25


class _Undecodable(ValueError):
    def __init__(self, line: int, error: UnicodeDecodeError) -> None:
        super().__init__(
            f"line {line} is not valid {error.encoding} text. Name the file's encoding with "
            "encoding= (--encoding), or save it as UTF-8."
        )
        self.chunk = bytes(error.object)


def is_text(head: bytes, encoding: str | None) -> bool:
    """Whether a file may be text: in the given encoding, or in the one that it shows."""
    names = {_checked(encoding), _marked(head) or _wide_encoding(head) or "latin-1"} - {None}
    texts = (head[:100_000].decode(str(name), "replace") for name in names)
    # A few control characters are damage to a text, which is reported by its line.
    return any(len(_CONTROL.findall(text)) <= text.count("\n") // 4 for text in texts)


def parse_lines(
    content: Content, options: FileOptions, parse: Callable[[Iterator[str]], Source]
) -> Source:
    """Parse the text as UTF-8 unless more is known, and start again if that proves wrong."""
    head, marked = content.head, _marked(content.head)
    known = "utf-8" if marked == "utf-8" else options.encoding or marked or _wide_encoding(head)
    if known and not marked and codecs.lookup(known).name in ("utf-16", "utf-32"):
        known = _wide_encoding(head) or f"{codecs.lookup(known).name}-le"

    def attempt(encoding: str) -> Source:
        with closing(_blocks(content, encoding)) as blocks:
            return parse(itertools.chain.from_iterable(map(io.StringIO, blocks)))

    try:
        return attempt(known or "utf-8")
    except _Undecodable as error:
        # UTF-8 with a few stray bytes is damaged, and no other encoding would read it right.
        text = (head + error.chunk).decode("utf-8", "replace")
        if known or len(re.findall(r"[^\x00-\x7f]", text)) > 4 * text.count("\ufffd"):
            raise ValueError(str(error)) from None
        sample = error.chunk
    notices: list[str] = []
    source = attempt(options.likely_encoding or _guess_encoding(sample, notices))
    source.notices[:0] = notices
    return source


def _blocks(content: Content, encoding: str) -> Generator[str, None, None]:
    """The text in blocks of whole lines, with every line end made a line feed."""
    decoder, rest, line = codecs.getincrementaldecoder(encoding)(), "", 1
    for chunk in itertools.chain(content.chunks(), [b""]):
        try:
            text = rest + decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            raise _Undecodable(line + error.object.count(b"\n", 0, error.start), error) from None
        found = _CONTROL.search(text, 0, 100_000) if line == 1 else None
        if (at := found.start() if found else text.find("\0")) >= 0:
            line += text.count("\n", 0, at)
            raise ValueError(
                f"line {line} holds control characters when read as {encoding}, so the file is "
                "damaged or is not a text table. Remove them, or if its encoding is another, name "
                "it with encoding= (--encoding)."
            )
        # A carriage return at the end of a chunk may belong with a line feed in the next.
        body = text.rstrip("\r") if chunk else text.rstrip("\x1a")
        block = _with_line_feeds(body)
        end = block.rfind("\n") + 1 if chunk else len(block)
        block, rest = block[:end], block[end:] + text[len(body) :]
        if len(rest) > _LONGEST_LINE:
            raise ValueError(f"line {line} has over {_LONGEST_LINE:,} characters: it is no row.")
        yield block.lstrip("\ufeff") if line == 1 else block
        line += block.count("\n")


def _with_line_feeds(text: str) -> str:
    if "\r\r\n" in text:
        text = re.sub(r"(?<!\r)\r++\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _checked(encoding: str | None) -> str | None:
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError):
        raise ValueError(
            f"encoding= (--encoding): {encoding!r} is not known. Try 'utf-8' or 'cp1252'."
        ) from None
    return encoding


def _marked(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS if head.startswith(mark)), None)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 with no mark shows in the zero bytes beside a line end or separator."""
    if b"\0" not in data[:4096]:
        return None
    names = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
    texts = {name: data[:4096].decode(name, "replace") for name in names}
    # The sample may end inside a character.
    valid = [name for name in names if "\ufffd" not in texts[name][:-1]]
    clean = [name for name in valid if not _CONTROL.search(texts[name])]
    found = [name for name in clean if re.search(r"[\r\n]", texts[name])]
    return max(found, key=lambda name: sum(map(str.isascii, texts[name])), default="latin-1")


def _guess_encoding(data: bytes, notices: list[str]) -> str:
    from charset_normalizer import from_bytes

    lines = (line for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(itertools.islice(lines, 500))
    runs = re.findall(rb"[\x80-\xff]+", sample)
    # A few accents are too little for a detector, and most often come from Western Windows.
    western = sum(map(len, runs)) < 1.5 * len(runs) and not re.search(
        rb"[\x81\x8d\x8f\x90\x9d]", sample
    )
    best = None if western else from_bytes(sample).best()
    encoding = best.encoding if best else "cp1252"
    cells = re.split(r'[\t;|,\n"]', sample.decode(encoding, "replace"))
    words = list(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    notices.append(
        f"The file is not UTF-8, and was read as {encoding}, which gives {listed(words[:3])}. If "
        "that looks wrong, name the encoding with encoding= (--encoding)."
    )
    return encoding
