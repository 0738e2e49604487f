"""Frames between a begin and an end keyword, as n2p2 and MLIP write them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bobop.data.collector import MAX_ATOMS
from bobop.data.text import BadFrame, excerpt, numbered_lines

Row = tuple[int, list[str]]


@dataclass
class Section:
    line: int
    heading: list[str]  # the words after the keyword
    _rows: list[Row] = field(default_factory=list)
    _fault: BadFrame | None = None

    def rows(self) -> list[Row]:
        """Each line's number and words. Raises BadFrame if the section is not whole."""
        if self._fault:
            raise self._fault
        return self._rows


def sections(path: Path, begin: str, end: str) -> Iterator[Section]:
    section = None
    for index, line in numbered_lines(path):
        words = line.replace("\ufeff", "").replace("\x1a", "").partition("#")[0].split()
        if not words:
            continue
        keyword = words[0].lower()
        if section and keyword == begin.lower():
            yield _cut_short(section, end)
            section = None
        if section is None:
            section = Section(index, words[1:])
            if keyword != begin.lower():
                section._fault = BadFrame(f"expected {begin!r}, found {excerpt(line)}", index)
        elif keyword == end.lower():
            yield section
            section = None
        elif len(section._rows) > MAX_ATOMS + 1000:
            section._fault = BadFrame(f"a frame may have {MAX_ATOMS} atoms at most", index)
            break
        else:
            section._rows.append((index, words))
    if section:
        yield _cut_short(section, end)


def _cut_short(section: Section, end: str) -> Section:
    last = section._rows[-1][0] if section._rows else section.line
    section._fault = section._fault or BadFrame(f"the frame is cut short: no {end!r}", last)
    return section
