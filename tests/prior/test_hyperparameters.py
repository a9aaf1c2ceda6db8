import dataclasses
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hdsa_dolfinx as hdsa

STORED = Path(__file__).parents[1] / "formats" / "hyperparameters-v1.toml"
HYPER = hdsa.Hyperparameters(
    alpha_u=[1.5, 2e-12],
    beta_u=0.01,
    alpha_z=64,
    beta_z=0,
    alpha_d=6.1e-6,
    alpha_t=[[0.01, 1.01], [1, 1]],
    beta_t=0.25,
    anisotropy_u=[1, 0.01],
    robin=True,
)
positive = st.floats(1e-300, 1e300)


def test_version_1_opens():
    assert hdsa.Hyperparameters.load(STORED) == HYPER


@pytest.mark.serial
@given(alpha=positive | st.lists(positive, min_size=1, max_size=3), beta=positive)
def test_every_digit_survives_the_file(tmp_path_factory, alpha, beta):
    path, hyper = (
        tmp_path_factory.mktemp("toml") / "h.toml",
        HYPER.replace(alpha_u=alpha, beta_z=beta),
    )
    hyper.save(path)
    assert hdsa.Hyperparameters.load(path) == hyper


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(tmp_path, encoding):
    text = ("# Température\n" + STORED.read_text()).replace("\n", "\r\n")
    (tmp_path / "h.toml").write_bytes(text.encode(encoding))
    assert hdsa.Hyperparameters.load(tmp_path / "h.toml") == HYPER


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("format_version", "Prior for the rod, second try\n;;\n```toml\nformat_version"),
        ("= 6.1e-06", "= 6,1E-06;"),
        ("= 0.25", '\N{NO-BREAK SPACE}= "0,250"  # in s²'),
    ],
)
def test_files_edited_by_hand(tmp_path, old, new):
    (tmp_path / "h.toml").write_text(STORED.read_text().replace(old, new), encoding="utf-8")
    assert hdsa.Hyperparameters.load(tmp_path / "h.toml") == HYPER


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("beta_u =", "beta_uu =", "Did you mean 'beta_u'"),
        ("alpha_z =", "# alpha_z =", "missing: alpha_z"),
        ("= 64.0", "= -64.0", "alpha_z must be finite and positive"),
        ("= 64.0", '= "big"', "alpha_z must be a number"),
        ("= 64.0", "= 64.0.1", "line 11"),
        ("= 64.0", "= 64,000", "decimal point"),
        ("format_version = 1", "robin true", "line 1"),
        ("format_version = 1", "format_version = 2", "upgrade"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    (tmp_path / "h.toml").write_text(STORED.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        hdsa.Hyperparameters.load(tmp_path / "h.toml")


def test_an_unwritable_path_raises_on_every_rank(comm, shared_path):
    with pytest.raises(OSError, match=r"Cannot write .*missing"):
        HYPER.save(shared_path / "missing" / "h.toml", comm)


def test_they_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        HYPER.alpha_z = 1.0
