"""What the report reads from the model's file alone."""

from bobop.analysis.holes.findings import Level
from bobop.analysis.report.content import Section, Table
from bobop.analysis.report.subject import Subject
from bobop.model.certificate import certify, describe_certificate
from bobop.storage.provenance import describe_history
from bobop.storage.summary import describe_file


def certificate(subject: Subject) -> Section:
    found, bounds = Section("Certificate"), certify(subject.files)
    if bounds is None:
        found.find(Level.CAUTION, "The model's heads give no lower bound on a bond's energy.")
        return found
    found.parts += [
        "These bounds follow from the parameters, and hold for every structure. V is the energy "
        "of one directed bond; a pair of atoms has two.",
        Table([], [[text] for _, text in describe_certificate(bounds)]),
    ]
    share = min(pair.repulsive_below / pair.bond_length for pair in bounds.pairs.values())
    limit = f"{int(100 * share)}% of its usual length"
    found.find(Level.PASSED, f"Every bond's energy is bounded, and positive below {limit}.")
    return found


def origin(subject: Subject) -> Section:
    first, count = subject.files[0], len(subject.files)
    rows = [("committee", f"{count} models; the first is described")] * (count > 1)
    return Section(
        "The model", [Table([], rows + describe_file(first) + describe_history(first.provenance))]
    )
