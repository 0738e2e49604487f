"""The ASE calculator, and its two back ends."""

from bobop.calculator.ase_calculator import NO_GRADE, BOBOPCalculator

__all__ = ["NO_GRADE", "BOBOPCalculator"]
