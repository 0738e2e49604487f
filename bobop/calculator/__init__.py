"""The ASE calculator, and its two back ends."""

from bobop.calculator.ase_calculator import BOBOPCalculator

__all__ = ["BOBOPCalculator"]
