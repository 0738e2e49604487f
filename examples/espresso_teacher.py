"""Quantum ESPRESSO as a teacher, for aluminium or silicon in the LDA.

    bobop learn Si.vasp --teacher examples/espresso_teacher.py:teacher --atoms 8 -o si.bobop

It needs pw.x on the PATH, and the pseudopotentials below in $ESPRESSO_PSEUDO. They come with
Quantum ESPRESSO. $ESPRESSO_COMMAND may be such as "mpirun -n 16 pw.x".
"""

import os

from ase.calculators.espresso import Espresso, EspressoProfile

PSEUDOPOTENTIALS = {"Al": "Al.pz-vbc.UPF", "Si": "Si.pz-vbc.UPF"}


def teacher() -> Espresso:
    command, folder = os.environ.get("ESPRESSO_COMMAND", "pw.x"), os.environ["ESPRESSO_PSEUDO"]
    return Espresso(
        profile=EspressoProfile(command, pseudo_dir=folder),
        directory="espresso",
        pseudopotentials=PSEUDOPOTENTIALS,
        # A spacing, in 1/Å without the 2π, suits cells of any size. Hot cells may be metals.
        kspacing=0.05,
        koffset=(1, 1, 1),
        input_data={
            "control": {"tprnfor": True, "tstress": True, "disk_io": "none"},
            "system": {"ecutwfc": 20, "occupations": "smearing", "degauss": 0.02},
            "electrons": {"conv_thr": 1e-6},
        },
    )
