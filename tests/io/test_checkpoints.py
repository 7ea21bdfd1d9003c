import dataclasses

import numpy as np
import pytest
from mpi4py import MPI
from small_scan import FORMATS

from femconvex import InputError, InversionSettings, Measurement, read_measurement
from femconvex.io.checkpoints import FORMAT, FileCheckpoint, fingerprint
from femconvex.scan.traces import Traces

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
    np.savez(saved, format=FORMAT + 1)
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
    changes += [{}, {"du_dn": None}, {"valid": u.real < 2}, {"polarisation": "x"}, {"polarisation": "y"}]
    changes += [{"reference": u}, {"reference": u + 1e-9}]
    assert len({fingerprint(dataclasses.replace(scan, **change)) for change in changes}) == len(changes)


def test_the_fingerprint_of_traces_sees_every_number():
    points, u = np.random.default_rng(0).normal(size=(4, 5, 3)), np.ones((5, 2), complex)
    scan = Traces(sources=points[0], receivers=points[1], k=[1, 2], u=u)
    changes = [{name: getattr(scan, name) + 1e-9} for name in ("sources", "receivers", "k", "u")]
    changes += [{}, {"sources": None, "directions": points[0]}, {"u": np.where(np.eye(5, 2), np.nan, u)}]
    changes += [
        {"source_polarisations": points[i], "receiver_polarisations": points[j]}
        for i, j in ((2, 2), (2, 3), (3, 2))
    ]
    assert len({fingerprint(dataclasses.replace(scan, **change)) for change in changes}) == len(changes)


def test_format_1_knows_no_reference_and_no_later_setting(tmp_path, monkeypatch):
    old, plain = (
        FORMATS / "checkpoint-1" / "checkpoint.npz",
        read_measurement(FORMATS / "checkpoint-1" / "scan.npz"),
    )
    data = fingerprint(dataclasses.replace(plain, reference=plain.incident()[0]))
    assert checkpoint(old, data, depth=None).load()
    assert checkpoint(old, data, depth=None, method="logarithmic").load()
    for later in ({"method": "radiating"}, {"region": (0, 1, 0, 1, 0, 1)}, {"instrument_error": 0.1}):
        with pytest.raises(InputError, match=f"{next(iter(later))} was None"):
            checkpoint(old, data, depth=None, **later)

    monkeypatch.setattr("femconvex.io.checkpoints.FORMAT", max(FORMAT, 2))
    checkpoint(new := tmp_path / "checkpoint.npz", fingerprint(plain), resume=False).save(STATE)
    with pytest.raises(InputError, match="other data"):
        checkpoint(new, data)
    with pytest.raises(InputError, match="method was None"):
        checkpoint(new, fingerprint(plain), method="logarithmic")
