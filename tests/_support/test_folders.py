"""Where PyTensor's cache goes when its usual folder cannot be written to."""

import os
from types import SimpleNamespace

import pytest
from pytensor.configparser import parse_config_string

from bayes_dlm._support import folders


@pytest.fixture
def windows(monkeypatch, tmp_path):
    """Return the environment of a Windows process that has not yet imported PyTensor."""
    environment = {"HOME": str(tmp_path), "USERPROFILE": str(tmp_path), "LOCALAPPDATA": str(tmp_path / "local")}
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(folders, "sys", SimpleNamespace(platform="win32", modules={}))
    return environment


def test_on_windows_the_folder_that_pytensor_uses_is_probed(windows, tmp_path):
    (tmp_path / ".pytensor").touch()  # a file where a folder should be stops even a superuser
    folders.redirect_caches()
    assert "PYTENSOR_FLAGS" not in windows


@pytest.mark.parametrize("scratch", [r"C:\Users\Ann O'Neil\Temp\bayes_dlm-1", r"\\host\a,b#c"])
def test_the_fallback_folder_reaches_pytensor_unchanged(windows, tmp_path, monkeypatch, scratch):
    for blocked in ("local", ".pytensor"):
        (tmp_path / blocked).touch()
    windows["PYTENSOR_FLAGS"] = "floatX=float32"
    monkeypatch.setattr(folders, "_scratch", lambda: scratch)
    folders.redirect_caches()
    assert parse_config_string(windows["PYTENSOR_FLAGS"]) == {"floatX": "float32", "base_compiledir": scratch}


def test_a_settings_file_on_windows_is_respected(windows, tmp_path):
    for name in ("local", ".pytensor", ".pytensorrc.txt"):
        (tmp_path / name).touch()
    folders.redirect_caches()
    assert "PYTENSOR_FLAGS" not in windows
