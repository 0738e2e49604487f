"""Which element a name, a label, a mass or a type number stands for."""

import re
from collections.abc import Collection, Sequence

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from bobop.data.text import BadFrame, excerpt

REMEDY = "give the elements in the order of the types, as in --type-map O,H"
_MASS_TOLERANCE = 0.012  # tells N from a united CH2, and covers the tables' revisions
_ORGANIC = "HCNO"  # the first letters of force fields' atom names: CA, HG, NE, OS


def atomic_number(name: str, line: int | None = None) -> int:
    """From a symbol in any case, a numbered symbol such as Fe1, or the number itself."""
    if found := plain_symbol(name):
        return found
    raise BadFrame(f"{excerpt(name)} is not an element", line)


def plain_symbol(name: str) -> int | None:
    if found := atomic_numbers.get(name):
        return found
    match = re.fullmatch(r"([A-Za-z]{1,2})[_:-]?\d*|(\d{1,3})", name.strip("\"'"))
    if match:
        found = int(match[2]) if match[2] else atomic_numbers.get(match[1].capitalize(), 0)
    return found if found and found < len(chemical_symbols) else None


def is_ambiguous(name: str, others: Collection[str]) -> bool:
    """Such as CA among C atoms, which may be calcium or an alpha carbon."""
    letters = name[:2]
    is_pair = len(letters) == 2 and letters.isalpha() and letters.isupper()
    return is_pair and letters[0] in _ORGANIC and letters[0] in others


def label_choices(label: str) -> list[int]:
    """The elements that a free label may stand for, such as Fe1, C_h, Oup or CO."""
    if match := re.fullmatch(r"([A-Z][a-z]?)([^A-Za-z].*)?", label):  # noqa: SIM102
        if atomic_numbers.get(match[1]):
            return [atomic_numbers[match[1]]]
    symbols = dict.fromkeys((label[:2].capitalize(), label[:1].upper()))
    return [atomic_numbers[symbol] for symbol in symbols if atomic_numbers.get(symbol)]


def of_label(label: str, potential: str = "") -> int | None:
    """None unless the label has one reading, or one that its potential's file name bears out."""
    choices = label_choices(label)
    stem = re.match(r"[A-Za-z]{1,2}(?![A-Za-z])", potential.rpartition("/")[2])
    if named := stem and atomic_numbers.get(stem[0].capitalize()):
        return named if named in choices or not choices else None
    return choices[0] if len(choices) == 1 else None


def of_mass(text: str) -> int | None:
    """The one element whose mass rounds to this, or is very near it."""
    try:
        mass = float(text)
    except ValueError:
        return None
    rounding = 0.5 * 10.0 ** -len(text.partition(".")[2].rstrip("0"))
    near = np.abs(atomic_masses[1:95] - mass) <= max(min(rounding, 0.5), _MASS_TOLERANCE)
    return int(near.argmax()) + 1 if near.sum() == 1 else None


def symbols_of(numbers: Sequence[int | None]) -> str:
    return ", ".join(chemical_symbols[number] if number else "?" for number in numbers)
