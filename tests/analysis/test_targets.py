from ase import Atoms
from ase.calculators.emt import EMT
from helpers import emt_frames

from bobop.analysis.evaluation import evaluator
from bobop.analysis.holes.hull import formula_of
from bobop.analysis.holes.targets import formula_name, from_data, varied


def chosen(*names):
    return [formula_name(f) for f in varied([formula_of(Atoms(name)) for name in names])]


def test_targets_cover_the_most_pairs_of_elements():
    assert chosen("Mo", "Nb", "Ta", "W", "MoTa", "MoTa3", "NbW", "MoW") == [
        *("Mo", "MoTa", "NbW", "MoW")
    ]
    oxides = ["TiO2", "Ti4O7", "Ti2O3", "TiO", "Ti2O"]
    assert chosen(*oxides) == oxides[:4]
    assert chosen("Ni", "Mo") == ["Ni", "Mo"]
    assert chosen() == []


def test_an_alloy_is_tried_mixed_though_its_elements_are_commoner():
    frames = emt_frames(2, rattle=0.01, symbols="AuCu3")
    for element in ("Cu", "Au", "Ag", "Pd"):
        frames += emt_frames(3, rattle=0.01, symbols=f"{element}4")
    names = [target.name for target in from_data(frames, evaluator(EMT()), 2)]
    assert names == ["Cu", "Ag", "Pd", "AuCu3"]
