"""What saving and loading ask of the file system and of memory."""

import errno
import os
import shutil
import stat
import sys
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pytest
import xarray as xr

from bayes_dlm import Combination, DLMWarning, Filtered, Fit, fit_many, limits

DATA = Path(__file__).parents[1] / "data"
SECTOR = 512


@pytest.fixture
def saved(nile_model, nile, tmp_path):
    nile_model.filter(nile).save(tmp_path / "nile.nc")
    return tmp_path / "nile.nc"


@pytest.mark.skipif(sys.platform == "win32", reason="has no modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_a_private_file_is_private_while_it_is_written(saved, monkeypatch, mode):
    seen = []
    saved.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda file: seen.append(stat.S_IMODE(os.fstat(file).st_mode)))
    Filtered.load(saved).save(saved)
    assert seen[0] & 0o077 & ~mode == 0
    assert stat.S_IMODE(saved.stat().st_mode) == mode


@pytest.mark.parametrize(("module", "call"), [(shutil, "copymode"), (os, "fsync")])
def test_saving_on_a_mount_that_lacks_a_call(saved, monkeypatch, module, call):
    def unsupported(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    later = Filtered.load(saved).update(800.0)
    monkeypatch.setattr(module, call, unsupported)
    later.save(saved)
    assert Filtered.load(saved).loglik == pytest.approx(later.loglik)


def test_a_disk_that_fails_to_flush_fails_the_save(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        Filtered.load(saved).update(800.0).save(saved)
    assert saved.read_bytes() == before


@pytest.mark.parametrize("name", ["unfilled", "long"], ids=["variable", "coordinate"])
def test_a_small_file_that_unpacks_past_the_limit_is_refused_unread(saved, monkeypatch, name):
    with h5netcdf.File(saved, "a") as file:
        group = file.create_group("extra")
        group.dimensions["long"] = 2**22
        group.create_variable(name, ("long",), np.float64, chunks=(2**16,))
    monkeypatch.setattr(limits, "MAX_BYTES", 2**23)
    tracemalloc.start()
    try:
        with pytest.raises(limits.TooLargeError, match=r"nile\.nc would need 32 MB.*MAX_BYTES"):
            Filtered.load(saved)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_a_model_past_a_limit_is_not_called_damaged(saved, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STATES", 0)
    with pytest.raises(limits.TooLargeError, match="MAX_STATES"):
        Filtered.load(saved)


@contextmanager
def room_for(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def wiped(whole, place):
    """Return the bytes with zeros in the sector that holds a place."""
    start = place - place % SECTOR
    return (whole[:start] + bytes(SECTOR) + whole[start + SECTOR :])[: len(whole)]


@pytest.mark.parametrize(
    ("kind", "name"),
    [(Fit, "2_fit"), (Filtered, "2_filtered"), (Combination, "5_auto"), (Fit, "6_fit"), (Filtered, "6_filtered")],
)
def test_every_kind_of_result_outlives_a_full_disk_and_is_then_saved_with_a_checksum(kind, name, tmp_path):
    result, target = kind.load(DATA / f"format{name}.nc"), tmp_path / "result.nc"
    target.write_bytes(b"earlier")
    with room_for(5000), pytest.raises(OSError, match=r"Cannot save .*result\.nc: File too large") as raised:
        result.save(target)
    assert raised.value.errno == errno.EFBIG
    assert list(tmp_path.iterdir()) == [target] and target.read_bytes() == b"earlier"
    result.save(target)
    whole = target.read_bytes()
    target.write_bytes(wiped(whole, 0))
    with pytest.raises(ValueError, match="does not match its checksum"):
        kind.load(target)


def test_many_series_report_a_full_disk_and_fit_again_what_is_damaged(nile_model, nile, tmp_path):
    def status():
        return fit_many(nile_model, nile.to_frame("a"), folder=tmp_path, workers=1, progressbar=False).status.iloc[0]

    status()
    (file,) = tmp_path.iterdir()
    file.unlink()
    with room_for(5000), pytest.warns(DLMWarning, match="failed"):
        failed = status()
    assert f"Cannot save {file}" in failed["error"] and not list(tmp_path.iterdir())
    assert status()["status"] == "fitted"
    file.write_bytes(wiped(file.read_bytes(), file.stat().st_size - 1))
    assert [status()["status"], status()["status"]] == ["fitted", "resumed"]


def test_a_folder_as_the_target_is_named(saved, tmp_path):
    (tmp_path / "folder").mkdir()
    with pytest.raises(OSError, match=r"Cannot save .*folder: "):
        Filtered.load(saved).save(tmp_path / "folder")
    assert not list(tmp_path.glob("*.part"))


def test_any_wiped_sector_or_lost_end_is_found_before_hdf5_reads_the_file(tmp_path, monkeypatch):
    Fit.load(DATA / "format1_counts.nc").save(file := tmp_path / "fit.nc")
    whole = file.read_bytes()
    sealed_from = whole.rindex(b"\nbayes_dlm")
    damaged = {wiped(whole, place) for place in range(0, len(whole), SECTOR)} - {whole}
    damaged |= {whole[:size] for size in (0, 5, 30, sealed_from - 1, sealed_from + 1, len(whole) - 1)}
    damaged.add(whole[:sealed_from].ljust(len(whole), b"\0"))
    monkeypatch.setattr(h5py.h5f, "open", lambda *_, **__: pytest.fail("HDF5 was given the file"))
    assert len(damaged) > 50
    for contents in damaged:
        file.write_bytes(contents)
        with pytest.raises(ValueError, match=r"fit\.nc cannot be read"):
            Fit.load(file)


def test_other_programs_read_a_file_and_add_to_it(saved):
    loglik = Filtered.load(saved).loglik
    with xr.open_datatree(saved) as tree:
        assert tree.attrs["bayes_dlm_format"] == 1
    with h5py.File(saved, "r+") as file:
        file.attrs.modify("bayes_dlm_format", 2)  # in place, so that the file does not grow
    assert Filtered.load(saved).loglik == loglik
    xr.Dataset({"notes": ("k", [1.0, 2.0])}).to_netcdf(saved, mode="a", group="mine", engine="h5netcdf")
    assert Filtered.load(saved).loglik == loglik


def test_a_file_with_no_checksum_is_refused_if_hdf5_would_spin_on_its_text(tmp_path):
    whole = (DATA / "format1_pymc5.nc").read_bytes()
    (file := tmp_path / "old.nc").write_bytes(wiped(whole, whole.index(b"GCOL") + SECTOR))
    with pytest.raises(ValueError, match="some of its text is lost"):
        Fit.load(file)


def test_a_file_with_no_checksum_is_refused_if_it_has_lost_the_place_of_its_draws(tmp_path):
    with h5py.File(DATA / "format1_pymc5.nc") as old:
        address = old["posterior/obs_sigma"].id.get_chunk_info(0).byte_offset
    whole = (DATA / "format1_pymc5.nc").read_bytes()
    node = whole.rindex(b"TREE", 0, whole.index(address.to_bytes(8, "little")))
    (file := tmp_path / "old.nc").write_bytes(whole[: node + 6] + bytes(SECTOR) + whole[node + 6 + SECTOR :])
    with xr.open_datatree(file) as tree:
        assert tree["posterior"]["obs_sigma"].isnull().all()
    with pytest.raises(ValueError, match=r"old\.nc cannot be read"):
        Fit.load(file)


def test_a_file_with_no_checksum_warns_of_a_small_array_wiped_whole(tmp_path):
    with h5py.File(DATA / "format1_counts.nc") as old:
        place = old["posterior/level_discount"].id.get_chunk_info(0).byte_offset
    (file := tmp_path / "old.nc").write_bytes(wiped((DATA / "format1_counts.nc").read_bytes(), place))
    with pytest.warns(DLMWarning, match="may be damaged.*posterior/level_discount"):
        Fit.load(file)
