"""One netCDF file for a fit or a filter; docs/saving.md gives the format."""

import json
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_dlm.inference import codec
from bayes_dlm.series import Data
from bayes_dlm.spec.problem import Problem
from bayes_dlm.spec.specification import Specification

FORMAT = 1
_OWN_GROUP = "bayes_dlm"
FilePath = str | os.PathLike[str]


class Contents(NamedTuple):
    """What a file holds."""

    spec: Specification
    data: Data
    extras: dict[str, Any]
    groups: dict[str, xr.Dataset]


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a file to write, which takes the place of ``path`` only once it is whole and on the disk."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {target.name}: there is no folder {target.parent}.")
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Return a group without what netCDF cannot hold: attributes that are not plain, and Python objects."""
    group = (
        group[[name for name, variable in group.items() if variable.dtype.kind != "O"]]
        .assign_coords(group.coords)
        .copy()
    )
    group = group.assign_coords(
        {
            name: coord.to_numpy().astype(str)
            for name, coord in group.coords.items()
            if coord.dtype.kind == "O" and coord.dims == (name,)
        }
    )
    group.attrs = {key: value for key, value in group.attrs.items() if type(value) in (str, int, float)}
    return group.drop_encoding()


def write(
    path: FilePath, kind: str, problem: Problem, extras: Mapping[str, Any], groups: Mapping[str, xr.Dataset]
) -> None:
    """Save a problem, some values that ``codec`` can encode, and ArviZ's groups."""
    data, arrays = problem.data, list[np.ndarray]()
    timeline, labels = codec.encode_timeline(data.timeline)
    parts = {
        "model": problem.spec,
        "y": data.y,
        "labels": labels,
        "X": dict(data.X),
        "name": data.name,
        "trials": data.trials,
    }
    text = json.dumps({"timeline": timeline, "contents": codec.encode({**parts, "extras": extras}, arrays)})
    own = xr.Dataset({f"array{k}": ([f"array{k}_{j}" for j in range(a.ndim)], a) for k, a in enumerate(arrays)})
    own.attrs = {"description": text, "digest": sha256(text.encode()).hexdigest()}
    datasets = {**{name: _storable(group) for name, group in groups.items()}, _OWN_GROUP: own}
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs={"bayes_dlm_format": FORMAT, "bayes_dlm_kind": kind}), **datasets}
    )
    checksums = {
        f"/{name}": {
            key: {"fletcher32": True} for key, v in group.items() if v.ndim and v.size and v.dtype.kind in "biuf"
        }
        for name, group in datasets.items()
    }
    with replacing(path) as draft:
        tree.to_netcdf(draft, engine="h5netcdf", encoding=checksums)


def read(path: FilePath, kind: str, model: Callable[..., Specification], g: Any) -> Contents:
    """Load a file of the given kind, or say why it is not one."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            version, found = tree.attrs.get("bayes_dlm_format"), tree.attrs.get("bayes_dlm_kind")
            readable = isinstance(version, int | np.integer) and version == FORMAT and found == kind
            groups = {str(name): child.to_dataset().load() for name, child in tree.children.items()} if readable else {}
    except Exception as error:  # HDF5 has many ways to fail on a broken file
        raise ValueError(f"{path} cannot be read: it is truncated, damaged or not a netCDF file. ({error})") from error
    if not isinstance(version, int | np.integer) or version < 1:
        raise ValueError(f"{path} is a netCDF file, but was not saved by bayes_dlm.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer bayes_dlm; this one reads up to format {FORMAT}. Upgrade it."
        )
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}. Open it with {found}.load.")
    try:
        own = groups.pop(_OWN_GROUP)
        if sha256(own.attrs["description"].encode()).hexdigest() != own.attrs["digest"]:
            raise ValueError("its description does not match its checksum")
        description, arrays = (
            json.loads(own.attrs["description"]),
            [own[f"array{k}"].to_numpy() for k in range(len(own))],
        )
        parts = codec.decode(description["contents"], arrays, model, g)
        data = Data(
            parts["y"],
            codec.decode_timeline(description["timeline"], parts["labels"]),
            parts["X"],
            parts["name"],
            parts["trials"],
        )
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from error
    return Contents(parts["model"], data, parts["extras"], groups)
