"""What published tables, and simple rules, say of elements and their compounds."""

from bobop.chemistry.estimates import Dimer, cohesive_energy, dimer

__all__ = ["Dimer", "cohesive_energy", "dimer"]
