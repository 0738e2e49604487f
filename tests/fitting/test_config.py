import pytest

from bobop import InputError
from bobop.training.config import read_config
from bobop.training.settings import Settings

TOML = """# Réglages, 5 Å
max_time = "10m"
learning_rate = 1e-3

[architecture]
order = 4
lmax = [4, 2]
ranks = ["full", 8]
self_interaction_correction = false

[config_type_weights]
Surface-110 = 2.0

[isolated_energies]
No = -1.5
"""
YAML = """# Réglages, 5 Å
max_time: 10m
learning_rate: 1e-3
architecture:
  order: 4
  lmax: [4, 2]
  ranks: [full, 8]
  self_interaction_correction: false
config_type_weights:
  Surface-110: 2.0
isolated_energies:
  No: -1.5
"""
EXPECTED = Settings(
    max_time=600,
    learning_rate=0.001,
    architecture={
        "order": 4,
        "lmax": [4, 2],
        "ranks": [None, 8],
        "self_interaction_correction": False,
    },
    config_type_weights={"Surface-110": 2.0},
    isolated_energies={"No": -1.5},
)


@pytest.mark.parametrize(
    ("name", "text"), [("a b.toml", TOML), ("a.YML", YAML), ("toml.txt", TOML), ("yaml", YAML)]
)
@pytest.mark.parametrize(
    "resave",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("\n", "\r\n\r\n").encode(),
        lambda text: text.replace("  ", "\t").replace(" = ", "\t=\t").encode(),
        lambda text: text.replace("1e-3", "1.0D-3").encode(),
        lambda text: text.upper().replace("SURFACE", "Surface").encode(),
        lambda text: text.replace("max_time", "max-time").encode(),
    ],
)
def test_a_resaved_config_gives_the_same_settings(tmp_path, name, text, resave):
    (tmp_path / name).write_bytes(resave(text))
    assert Settings.of(read_config(tmp_path / name)) == EXPECTED


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", "learning_rat = 1", "did you mean 'learning_rate'"),
        ("a.toml", "[architecture]\ncutof = 4", "did you mean 'cutoff'"),
        ("a.toml", "[architecture]\npmax = 'many'", "pmax must be"),
        ("a.toml", "[architecture]\nself_interaction_correction = 'nope'", "must be true or false"),
        ("a.toml", "seed = 1.5", "seed must be a whole number"),
        ("a.toml", "seed = 1\nepochs =", "not valid TOML.*(line 2|end of document)"),
        ("a.toml", "seed = 1\nSEED = 2", "'seed' is set twice"),
        ("a.yaml", "seed: 1\nseed: 2", "line 2: a repeated"),
        ("a.yaml", "optimizer: adam", "did you mean 'adamw'"),
        ("a.yaml", "seed: [1\n", "not valid YAML.*line"),
        ("a.yaml", "seed: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("a.yaml", "just words", "should hold settings"),
    ],
)
def test_a_bad_config_names_the_file_and_the_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_config(tmp_path / name)
