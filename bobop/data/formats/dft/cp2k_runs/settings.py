"""What a run's input says, and its other files do not."""

import re
from pathlib import Path

import numpy as np
from ase import units
from ase.geometry import cellpar_to_cell

from bobop.data.formats import _conditions as conditions
from bobop.data.formats.dft.cp2k_runs.units import size_of
from bobop.data.labels import Array
from bobop.data.text import BadFrame, decode, numbers

# By the name in the input or in the output. The others are DFT.
METHODS = {
    **dict.fromkeys(("FIST", "EIP", "NNP", "QMMM", "QMMMX"), conditions.FORCE_FIELD),
    **dict.fromkeys(("MIXED", "IPI"), conditions.COMBINED),
    **dict.fromkeys(("DFTB", "XTB", "AM1", "MNDO", "MNDOD", "PDG"), conditions.APPROXIMATE),
    **dict.fromkeys(("PM3", "PM6", "PM6-FM", "PNNL", "RM1"), conditions.APPROXIMATE),
    **dict.fromkeys(("EHRENFEST_DYN", "RT_PROPAGATION"), conditions.EXCITED),
    "OFGPW": conditions.ORBITAL_FREE,
}
_SECTIONS = {
    "EXTERNAL_POTENTIAL": conditions.EXTERNAL_FORCES,
    "RESTRAINT": conditions.EXTERNAL_FORCES,
    "METADYN": conditions.EXTERNAL_FORCES,
    "RESCALE_FORCES": conditions.EXTERNAL_FORCES,
    "SCCS": conditions.SOLVENT,
    "SCRF": conditions.SOLVENT,
}
_CELL = "FORCE_EVAL/SUBSYS/CELL/"
_LARGEST_FILE = 1 << 28


class Settings:
    """`values` has each keyword and section in capitals, by a path such as GLOBAL/RUN_TYPE."""

    def __init__(self, path: Path | None = None) -> None:
        self.values: dict[str, str] = {}
        is_readable = path and path.is_file() and path.stat().st_size < _LARGEST_FILE
        text = decode(path.read_bytes()) if path and is_readable else ""
        sections: list[str] = []
        for line in re.sub(r"[#!].*", "", text).upper().replace('"', "").splitlines():
            keyword, *rest = line.split(maxsplit=1) or [""]
            if keyword.startswith("&END"):
                del sections[-1:]
            elif keyword:
                self.values["/".join([*sections, keyword.lstrip("&")])] = "".join(rest).strip()
                sections += [keyword[1:]] * keyword.startswith("&")

    @classmethod
    def of_project(cls, folder: Path, project: str) -> "Settings":
        """From the restart file, in which variables are resolved, or else from the one input."""
        if (restart := folder / f"{project}-1.restart").is_file():
            return cls(restart)
        inputs = list(map(cls, sorted(folder.glob("*.inp"))))
        own = [found for found in inputs if found.project == project.upper()]
        own = own or [found for found in inputs if len(inputs) == 1]
        return own[0] if len(own) == 1 else cls()

    @property
    def project(self) -> str:
        return self.values.get("GLOBAL/PROJECT") or self.values.get("GLOBAL/PROJECT_NAME", "")

    def unit(self, printed: str, atomic: float) -> float | None:
        """That of the TRAJECTORY, FORCES or VELOCITIES, if one is chosen."""
        name = self.values.get(f"MOTION/PRINT/{printed}/UNIT", "")
        return size_of(name, atomic) if name and "$" not in name else None

    def findings(self) -> list[str | None]:
        keys = ("FORCE_EVAL/METHOD", "FORCE_EVAL/DFT/QS/METHOD", "GLOBAL/RUN_TYPE")
        found = [METHODS.get(self.values.get(key, "")) for key in keys]
        for path, value in self.values.items():
            section, _, name = path.rpartition("/")
            if name in _SECTIONS and not re.match(r"\.?F|OFF|NO", value):
                found.append(_SECTIONS[name])
            elif name == "INTENSITY" and section.endswith("EFIELD"):
                found.append(conditions.IN_A_FIELD if re.match(conditions.NONZERO, value) else None)
        return found

    @property
    def charge(self) -> float:
        charge = self.values.get("FORCE_EVAL/DFT/CHARGE", "")
        return int(charge) if re.fullmatch(r"[-+]?\d{1,9}", charge) else 0

    @property
    def periodic(self) -> list[bool]:
        return [axis in self.values.get(_CELL + "PERIODIC", "XYZ") for axis in "XYZ"]

    @property
    def replays(self) -> bool:
        return self.values.get("MOTION/MD/ENSEMBLE") == "REFTRAJ"

    @property
    def cell_varies(self) -> bool:
        ensemble, run = (
            self.values.get("MOTION/MD/ENSEMBLE", ""),
            self.values.get("GLOBAL/RUN_TYPE"),
        )
        is_read = re.match(r"$|\.?T", self.values.get("MOTION/MD/REFTRAJ/VARIABLE_VOLUME", "F"))
        return run == "CELL_OPT" or ensemble.startswith(("NP", "MSST")) or bool(is_read)

    def cell(self) -> Array | None:
        try:
            if _CELL + "ABC" in self.values:
                angles = self._vector("ALPHA_BETA_GAMMA", "90 90 90")
                cell = cellpar_to_cell([*self._vector("ABC"), *angles])
            else:
                cell = np.array([self._vector(name) for name in "ABC"])
            return cell * self._vector("MULTIPLE_UNIT_CELL", "1 1 1")[:, None]
        except BadFrame:  # none, or one that the input's variables set
            return None

    def _vector(self, name: str, default: str = "") -> Array:
        unit, _, rest = self.values.get(_CELL + name, default).rpartition("]")
        angles = {"": 1.0, "[DEG": 1.0, "[RAD": 180 / np.pi}
        scale = angles.get(unit) or size_of(unit, units.Bohr)
        return scale * numbers(rest.split(), [3], "the input's cell", None)
