"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from numpyro_dagmix._table.grid import SAMPLE_ROWS, Line, from_grid
from numpyro_dagmix._table.source import FileOptions, SizeCheck, Source
from numpyro_dagmix._table.values import listed

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# In order of preference: commas also turn up inside cells, as decimal marks.
_SEPARATORS = "\t;|,"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b]")


def from_text(data: bytes | str, options: FileOptions, check: SizeCheck) -> Source:
    notices: list[str] = []
    text = data if isinstance(data, str) else _decode(data, options, notices)
    if _CONTROL.search(text, 0, 100_000) or "\0" in text:
        raise ValueError(
            "this is not a text table, or its encoding is another: name it with encoding= "
            "(--encoding). Other formats go by their endings: .xlsx, .parquet, .dta and .sav."
        )
    text = re.sub(r"\r+\n?", lambda end: "\n" * (1 if "\n" in end[0] else len(end[0])), text)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    separator = _checked_separator(options.separator)
    # Excel's own way to name the separator.
    if declared := re.match(r'"?sep=(.)"?[\t;|,]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _find_separator(text[:1_000_000])
    source = from_grid(_rows(text, separator), text.count("\n"), check, False, options.header)
    source.notices[:0] = notices
    return source


def _decode(data: bytes, options: FileOptions, notices: list[str]) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = options.encoding or marked or _wide_encoding(data)
    if encoding is None:
        try:
            return data.decode("utf-8")
        except UnicodeDecodeError:
            # UTF-8 with a few stray bytes is damaged, and no other encoding would read it right.
            text = data[:1_000_000].decode("utf-8", "replace")
            damaged = len(re.findall(r"[^\x00-\x7f]", text)) > 4 * text.count("\ufffd") > 0
            encoding = "utf-8" if damaged else options.likely_encoding
    encoding = encoding or _guess_encoding(data, notices)
    try:
        return data.decode("utf-8" if marked == "utf-8" else encoding)
    except LookupError:
        raise ValueError(
            f"encoding= (--encoding): {encoding!r} is not known. Try 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not valid {error.encoding} text. Name the file's encoding with "
            "encoding= (--encoding), or save it as UTF-8."
        ) from None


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


def _checked_separator(separator: str | None) -> str | None:
    if separator is None:
        return None
    separator = _SEPARATOR_NAMES.get(str(separator), str(separator))
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(
            f"separator= (--separator) must be one character, 'tab' or 'space'; got {separator!r}."
        )
    return separator


def _find_separator(text: str) -> str:
    """The separator that splits the most lines into one number of cells."""

    def agreement(separator: str) -> float:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            widths = [len(row) for row in itertools.islice(filter(None, reader), SAMPLE_ROWS)]
        except csv.Error:
            return 0
        split = Counter(width for width in widths if width > 1)
        return max(split.values(), default=0) / max(len(widths), 1)

    best = max(_SEPARATORS, key=agreement)
    if agreement(best) > 0:
        return best
    # Two words a line are more likely one column of labels.
    return " " if agreement(" ") == 1 and re.search(r"\S +\S+ +\S|\d +\d", text) else ","


def _rows(text: str, separator: str) -> Iterator[Line]:
    # Stray spaces may follow a closing quote, which rules out the reader's strict mode. A last
    # line of our own shows whether a quote was left open.
    lines = (line[0] for line in re.finditer(r".*\n|.+", text))
    reader = csv.reader(itertools.chain(lines, ["\0"]), delimiter=separator, skipinitialspace=True)
    place = 1
    try:
        for cells in reader:
            if cells == ["\0"]:
                return
            if cells and cells[-1].endswith("\0"):
                break
            if reader.line_num > place and _swallows_rows(cells, separator):
                break
            yield place, cells
            place = reader.line_num + 1
    except csv.Error:
        pass
    raise ValueError(f'line {place} opens a quote (") that is not closed. Close or remove it.')


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell holds whole rows, as it does between two stray quotes."""
    inner = [line for cell in cells for line in cell.split("\n")[1:-1]]
    return len(cells) > 2 and any(line.count(separator) == len(cells) - 1 for line in inner)
