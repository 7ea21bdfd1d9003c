import dataclasses

import numpy as np
import pytest
from mpi4py import MPI

from femconvex import InputError, InversionSettings, Measurement
from femconvex.io.checkpoints import FileCheckpoint, fingerprint

STATE = {"convexify/step": np.array(3), "convexify/v": np.arange(6).reshape(2, 3) * (1 + 2j)}


def checkpoint(path, data="a scan", resume=True, **settings):
    settings = InversionSettings(**{"depth": (0.1, 1.0)} | settings)
    return FileCheckpoint(path, MPI.COMM_SELF, data=data, settings=settings, resume=resume)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "checkpoint.npz"
    checkpoint(path, resume=False).save(STATE)
    return path


def test_the_state_comes_back_only_when_resuming(saved):
    np.testing.assert_equal(checkpoint(saved).load(), STATE)
    assert checkpoint(saved, resume=False).load() == {}


def test_resuming_with_no_checkpoint_starts_afresh_and_says_so(tmp_path, caplog):
    assert checkpoint(tmp_path / "checkpoint.npz").load() == {}
    assert "from the beginning" in caplog.text


def test_other_data_or_settings_are_refused(saved):
    with pytest.raises(InputError, match="other data"):
        checkpoint(saved, data="another scan")
    with pytest.raises(InputError, match=r"other settings \(carleman was None, now 3\)"):
        checkpoint(saved, carleman=3)


def test_a_cut_or_newer_checkpoint_is_refused(saved):
    saved.write_bytes(saved.read_bytes()[:-30])
    with pytest.raises(InputError, match=r"damaged.*--force"):
        checkpoint(saved)
    np.savez(saved, format=2)
    with pytest.raises(InputError, match="Upgrade"):
        checkpoint(saved)


def test_a_checkpoint_that_cannot_be_written_warns_once_and_stops_nothing(tmp_path, caplog):
    (tmp_path / "file").touch()
    store = checkpoint(tmp_path / "file" / "checkpoint.npz", resume=False)
    store.save(STATE)
    store.save(STATE)
    assert caplog.text.count("without a fresh checkpoint") == 1
    np.testing.assert_equal(store.load(), STATE)


def test_the_fingerprint_sees_every_number_and_no_memory_layout():
    axis, random = np.linspace(-1, 1, 9), np.random.default_rng(0)
    u = random.normal(size=(9, 9, 9)) + 1j
    scan = Measurement(x=axis, y=axis, z=-1.0, k=axis + 4, u=u, du_dn=2 * u, source=np.array([0, 0, -4.0]))
    assert fingerprint(dataclasses.replace(scan, u=np.asfortranarray(u))) == fingerprint(scan)
    changes = [{name: getattr(scan, name) + 1e-9} for name in ("x", "y", "z", "k", "u", "du_dn", "source")]
    changes += [{}, {"du_dn": None}, {"valid": u.real < 2}]
    assert len({fingerprint(dataclasses.replace(scan, **change)) for change in changes}) == len(changes)
