import bobop

SMALL = {"atoms": 8, "preset": "fast", "report": False}
WORDS = "-o", "cu.bobop", "--atoms", 8, "--preset", "fast", "--no-report"


def record(path="cu.bobop"):
    return bobop.load(path).provenance["learning"]
