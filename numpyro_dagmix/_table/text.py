"""From the bytes of delimited text to a grid of cells, and from those of ARFF to columns."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd

from numpyro_dagmix._table.content import CHUNK_BYTES, File
from numpyro_dagmix._table.grid import gather
from numpyro_dagmix._table.header import SAMPLE_ROWS, Grid, Line
from numpyro_dagmix._table.source import RawColumn, Source, check_bytes
from numpyro_dagmix._table.values import spells_number
from numpyro_dagmix._words import brief, quoted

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
# In order of preference: commas also turn up inside cells, as decimal marks.
_SEPARATORS = "\t;|,"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# How R's write.table begins.
_QUOTED_NAMES = re.compile(r'"[^"\n]*"(?:\n"[^"\n]*" \S| ")')
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)")
_VALUE = re.compile(rf"\s*((?:\d+\s+)?(?:{_QUOTED})|[^,\t]*)\s*[,\t]")
_BEFORE_COMMENT = re.compile(rf"""((?:{_QUOTED}|[^'"])+?)(?<=\s)%""")
_WEIGHT = re.compile(r",\s*\{[\d.\s]+\}$")
# A column's name, and its levels if it declares them.
Attributes = list[tuple[str, list[str] | None]]


def is_text(file: File) -> bool:
    """Whether a file may be text: in the given encoding, or in the one that it shows."""
    head, given = file.content.head, file.options.checked_encoding()
    shown = _marked(head) or _wide_encoding(head) or "latin-1"
    texts = (head[:100_000].decode(name, "replace") for name in (given or shown, shown))
    # A few control characters are damage to a text, which is reported by its line.
    return any(len(_CONTROL.findall(text)) <= text.count("\n") // 4 for text in texts)


def _lines(file: File) -> Iterator[str]:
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
                "encoding= (--encoding), or save it as UTF-8."
            ) from None
        known = known if text.isascii() else encoding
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
        block = re.sub(r"(?<!\r)\r++\n", "\n", body) if "\r\r\n" in body else body
        block = block.replace("\r\n", "\n").replace("\r", "\n")
        end = block.rfind("\n") + 1 if chunk else len(block)
        block, rest = block[:end], block[end:] + text[len(body) :]
        if len(rest) > _LONGEST_LINE:
            raise ValueError(f"line {line} has over {_LONGEST_LINE:,} characters: it is no row.")
        yield block.lstrip("\ufeff") if line == 1 else block
        line += block.count("\n")


def _known_encoding(file: File) -> str | None:
    """The encoding that the user gives or that the first bytes show, if any."""
    head, marked = file.content.head, _marked(file.content.head)
    given = file.options.checked_encoding()
    known = "utf-8" if marked == "utf-8" else given or marked or _wide_encoding(head)
    if known and not marked and codecs.lookup(known).name in ("utf-16", "utf-32"):
        return _wide_encoding(head) or f"{codecs.lookup(known).name}-le"
    return known


def _marked(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS if head.startswith(mark)), None)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 with no mark, which shows in zero bytes beside line ends, or None."""
    if b"\0" not in data[:4096]:
        return None
    names = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
    texts = {name: data[:4096].decode(name, "replace") for name in names}
    # The sample may end inside a character.
    valid = [name for name in names if "\ufffd" not in texts[name][:-1]]
    clean = [name for name in valid if not _CONTROL.search(texts[name])]
    found = [name for name in clean if re.search(r"[\r\n]", texts[name])]
    return max(found, key=lambda name: sum(map(str.isascii, texts[name])), default="latin-1")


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
    file.note(
        f"The file is not UTF-8, and was read as {encoding}, which gives {quoted(words[:3])}. If "
        "that looks wrong, name the encoding with encoding= (--encoding)."
    )
    return encoding


def text_grid(file: File) -> Grid:
    """The lines of delimited text, each split into cells."""
    lines, head, size = _lines(file), [], 0
    for line in lines:
        head.append(line)
        if (size := size + len(line)) > CHUNK_BYTES:
            break
    separator = _checked_separator(file.options.separator)
    # Excel's own way to name the separator.
    if declared := re.match(r'(?i)"?sep=(.)"?[\t;|,]*\n', "".join(head[:1])):
        separator, head[0] = separator or declared[1], "\n"
    sample, lines = "".join(head), itertools.chain(head, lines)
    separator = separator or _find_separator(sample)
    if separator == " " and _QUOTED_NAMES.match(sample):
        lines = (line.replace('\\"', '""') for line in lines)
    return Grid(_rows(lines, separator), separator)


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

    def widths(separator: str) -> list[int]:
        lines = io.StringIO(text.replace('\\"', '""') if separator == " " else text)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            return [len(row) for row in itertools.islice(filter(None, reader), SAMPLE_ROWS)]
        except csv.Error:
            return []

    def agreement(separator: str) -> float:
        found = widths(separator)
        split = Counter(width for width in found if width > 1)
        return max(split.values(), default=0) / max(len(found), 1)

    best = max(_SEPARATORS, key=agreement)
    first, *rest = widths(" ") or [0]
    # R gives its row labels no name.
    spaced = set(rest) <= {first} and first > 1 or set(rest) == {first + 1}
    if spaced and _QUOTED_NAMES.match(text):
        return " "
    if agreement(best) > 0:
        return " " if spaced and first > 2 and widths(best)[0] == 1 else best
    # Two words a line are more likely one column of labels.
    return " " if spaced and first > 1 and re.search(r"\S +\S+ +\S|\d +\d", text) else ","


def _rows(lines: Iterator[str], separator: str) -> Iterator[Line]:
    # Stray spaces may follow a closing quote, which rules out the reader's strict mode. A last
    # line of our own shows whether a quote was left open.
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


def from_arff(file: File) -> Source:
    """The columns of an ARFF file, dense or sparse, with the levels that it declares."""
    stripped = enumerate(map(str.strip, _lines(file)), 1)
    lines = ((place, line) for place, line in stripped if line and line[0] != "%")
    attributes = _attributes(lines)
    file.options.check_size(0, len(attributes))
    file.content.check_length()
    source = gather(_arff_rows(lines, attributes), [name for name, _ in attributes], ragged=False)
    for place, (name, levels) in enumerate(attributes):
        if levels is not None:
            source.columns[place] = _nominal(name, levels, source.columns[place], source.lines)
    return replace(source, decimal=".", notices=[])


def _attributes(lines: Iterator[tuple[int, str]]) -> Attributes:
    attributes: Attributes = []
    for place, line in lines:
        if line.lower().startswith("@data") and attributes:
            return attributes
        found = _ATTRIBUTE.match(line)
        if found and not found[2].lower().startswith("relational"):
            nominal = re.match(r"\{(.*)\}", found[2])
            levels = list(map(_unquoted, _split(nominal[1]))) if nominal else None
            attributes.append((_unquoted(found[1]), levels))
        elif not line.lower().startswith("@relation"):
            raise ValueError(f"line {place} ({brief(line)}) is not an attribute of a flat table.")
    raise ValueError("it is damaged, or is not an ARFF file (it has no @data).")


def _split(line: str) -> list[str]:
    return _VALUE.findall(line + ",") if re.search("['\"\t]", line) else line.split(",")


def _unquoted(value: str) -> str:
    value = value.strip()
    return re.sub(r"\\(.)", r"\1", value[1:-1]) if value.startswith(("'", '"')) else value


def _arff_rows(lines: Iterator[tuple[int, str]], attributes: Attributes) -> Iterator[Line]:
    # A sparse row lists only the cells that are not 0, or not the first level.
    zeros = [levels[0] if levels else "0" for _, levels in attributes]
    for place, line in lines:
        if "%" in line and (commented := _BEFORE_COMMENT.match(line)):
            line = commented[1].rstrip()
        if line[-1] == "}" and _WEIGHT.search(line):
            raise ValueError(
                f"line {place} ends with an instance weight. Make the weights an attribute, and "
                "name it in weights= (--weights) or counts= (--counts)."
            )
        if line[0] != "{":
            yield place, list(map(_unquoted, _split(line)))
            continue
        cells = zeros.copy()
        for entry in filter(str.strip, _split(line[1:].removesuffix("}"))):
            column, _, value = entry.strip().partition(" ")
            if not column.isdecimal() or int(column) >= len(cells):
                raise ValueError(f"line {place} has {brief(entry)}, which names no attribute.")
            cells[int(column)] = _unquoted(value)
        yield place, cells


def _nominal(name: str, levels: list[str], cells: RawColumn, places: Sequence[int]) -> RawColumn:
    """An attribute's cells as a categorical of its declared levels."""
    declared = pd.Index([level for level in dict.fromkeys(levels) if level != "?"], dtype=object)
    codes = declared.get_indexer(cells)
    for row in np.flatnonzero((codes < 0) & (cells != "?"))[:1]:
        raise ValueError(
            f"line {places[row]} has {brief(cells[row])}, which {name!r} does not declare. "
            "Correct the cell, or add it to the attribute's levels."
        )
    if all(level.isdecimal() and spells_number(level) for level in declared):
        declared = declared.astype(int)
    return pd.Categorical.from_codes(codes, declared)
