"""A combination keeps the transform that `auto` was given."""

from pathlib import Path

import pytest
import xarray as xr

import bayes_dlm as dlm

QUIET = {"seed": 1, "progressbar": False}


def test_a_file_that_holds_the_transform_of_auto_is_format_7(tmp_path):
    dlm.auto([3.5, 4.1, 3.9], transform="log", **QUIET).save(tmp_path / "auto.nc")
    for path in (tmp_path / "auto.nc", Path(__file__).parents[1] / "data" / "format7_auto_transform.nc"):
        with xr.open_dataset(path, engine="h5netcdf") as file:
            assert file.attrs["bayes_dlm_format"] == 7
        with pytest.raises(ValueError, match="needs y > 0"):  # without it, auto would choose again
            dlm.Combination.load(path).update([-1.0])
