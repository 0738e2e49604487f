"""VASP's vasprun.xml, read as a stream, so that a run cut short keeps its finished steps."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

import numpy as np
from ase import Atoms, units

from bobop.data.collector import Collector, atomic_number
from bobop.data.formats.dft._steps import CUT_SHORT, MACHINE_LEARNED, UNCONVERGED
from bobop.data.labels import Array, Labels
from bobop.data.text import BadFrame, fixed_width_numbers, number, numbered_lines
from bobop.errors import InputError

_KEYS = {"energy": "e_fr_energy", "forces": "forces", "stress": "stress"}
_KILOBAR = 0.1 * units.GPa
_LINE = "{bobop}line"  # an attribute that marks where each element ends
_TRUNCATED_SYMBOLS = {"X": "Xe", "r": "Zr"}  # as some versions of VASP print them


def read(path: Path, collector: Collector) -> None:
    numbers: list[int] = []
    max_iterations = pressure = 0.0
    for element in _sections(path, collector):
        if element.tag == "atominfo":
            names = (_text(row[0]) for row in element.findall("array[@name='atoms']/set/rc"))
            numbers = [atomic_number(_TRUNCATED_SYMBOLS.get(name, name)) for name in names]
        elif element.tag == "parameters":
            max_iterations = _scalar(element, ".//i[@name='NELM']") or 0
            pressure = _scalar(element, ".//i[@name='PSTRESS']") or 0
        elif element.tag in ("calculation", "energy"):
            # Steps of the machine-learned force field have no electronic iterations, and most
            # versions write them outside any <calculation>.
            iterations = len(element.findall("scstep"))
            with collector.frame(_line(element)):
                if iterations == 0:
                    collector.leave_out(MACHINE_LEARNED)
                elif 0 < max_iterations <= iterations:
                    collector.leave_out(UNCONVERGED)
                else:
                    _add(element, numbers, pressure, collector)


def _add(step: Element, numbers: list[int], pressure: float, collector: Collector) -> None:
    cell = _rows(step, "structure/crystal/varray[@name='basis']", 3)
    fractions = _rows(step, "structure/varray[@name='positions']", len(numbers))
    if cell is None or fractions is None:
        raise BadFrame("the step has no structure")
    atoms = Atoms(numbers, fractions @ cell, cell=cell, pbc=True)
    energy = _scalar(step, "energy/i[@name='e_fr_energy']")
    stress = _rows(step, "varray[@name='stress']", 3)
    labels = Labels(
        # Here, unlike in the OUTCAR, the energy includes PSTRESS × volume.
        None if energy is None else energy - pressure * _KILOBAR * atoms.cell.volume,
        _rows(step, "varray[@name='forces']", len(numbers)),
        None if stress is None else -_KILOBAR * stress,
    )
    collector.add(atoms, labels, _KEYS)


def _sections(path: Path, collector: Collector) -> Iterator[Element]:
    """Each child of the root, once it is complete."""
    parser: Any = XMLPullParser(["start", "end"])
    open_elements: list[Element] = []
    started = False
    for index, line in numbered_lines(path):
        started = started or not line.isspace()
        try:
            parser.feed(line if started else "")
            if hasattr(parser, "flush"):  # newer parsers may hold events back
                parser.flush()
            for event, element in parser.read_events():
                if event == "start":
                    open_elements.append(element)
                    continue
                open_elements.pop().set(_LINE, str(index))
                if len(open_elements) == 1:
                    yield element
                if len(open_elements) == 1 or element.tag == "set":
                    _discard(element, open_elements)
        except ParseError as error:
            if line.strip("\0\n") and not collector.options.skip_bad:
                reason = str(error).partition(":")[0]
                raise InputError(f"line {index}: the XML is damaged ({reason})") from error
            break
    if any(element.tag == "calculation" for element in open_elements):
        collector.leave_out(CUT_SHORT)


def _discard(element: Element, ancestors: list[Element]) -> None:
    """Free a section that has been read, or eigenvalues and densities of states, which are big."""
    if len(ancestors) == 1 or ancestors[1].tag == "calculation":
        element.clear()


def _text(element: Element) -> str:
    return (element.text or "").strip()


def _line(element: Element) -> int:
    return int(element.get(_LINE, 0))


def _scalar(parent: Element, query: str) -> float | None:
    found = parent.find(query)
    return None if found is None else number(_text(found), found.get("name", ""), _line(found))


def _rows(parent: Element, query: str, count: int) -> Array | None:
    found = parent.find(query)
    if found is None:
        return None
    what = f"the {found.get('name')}"
    if len(found) != count:
        raise BadFrame(f"{what} has {len(found)} rows, not {count}", _line(found))
    return np.array([fixed_width_numbers(_text(row), 3, what, _line(row)) for row in found])
