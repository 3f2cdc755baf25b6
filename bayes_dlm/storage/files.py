"""One netCDF file for a fit, a filter or a combination; docs/saving.md gives the format."""

import io
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import H5NetCDFStore

from bayes_dlm._support.messages import DLMWarning, warn
from bayes_dlm.components.savable import oldest_format
from bayes_dlm.components.specification import Specification
from bayes_dlm.families.transforms import Curved
from bayes_dlm.joint.frame import Frame
from bayes_dlm.joint.specification import from_parts, parts_of
from bayes_dlm.joint.view import Joint
from bayes_dlm.limits import TooLargeError, check_memory
from bayes_dlm.series import Data
from bayes_dlm.series.frames import names_of
from bayes_dlm.solvers.problem import Problem
from bayes_dlm.storage import calendars, codec, integrity
from bayes_dlm.storage.disk import FilePath, write_whole

FORMAT = 7  # the newest. A file gets the oldest format that can hold it, so that more releases open it.
_FORMAT_OF_MEMBERS = 5
_FORMAT_OF_FRAMES = 6
_FORMAT_OF_AUTO_TRANSFORMS = _FORMAT_OF_TRANSFORMED_FRAMES = 7
_OWN_GROUP = "bayes_dlm"


class Contents(NamedTuple):
    """What a file holds."""

    problem: Problem
    extras: dict[str, Any]
    groups: dict[str, xr.Dataset]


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


def _laid_out(contents: Contents) -> tuple[dict[str, xr.Dataset], int]:
    """Return the groups that hold some contents, and the oldest format that can."""
    problem, extras, groups = contents
    data, arrays = problem.data, list[np.ndarray]()
    timeline, labels = calendars.encode_timeline(data.timeline)
    extras = {**extras, "default_start": problem.layout.start_is_default}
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
    return datasets, max(calendars.oldest_format(timeline), oldest_format(problem.spec))


def _write(path: FilePath, kind: str, datasets: Mapping[str, xr.Dataset], version: int) -> None:
    import h5netcdf

    root = xr.Dataset(attrs={"bayes_dlm_format": version, "bayes_dlm_kind": kind})
    tree = xr.DataTree.from_dict({"/": root, **datasets})
    checksums = {
        f"/{name}": {
            key: {"fletcher32": True} for key, v in group.items() if v.ndim and v.size and v.dtype.kind in "biuf"
        }
        for name, group in datasets.items()
    }
    buffer = io.BytesIO()  # HDF5 can crash the process if a write to a real file fails
    with h5netcdf.File(buffer, "w") as file:  # to_netcdf would ask any Dask cluster for a lock on the buffer, and fail
        for node in tree.subtree:
            store = H5NetCDFStore(file, group=node.path, mode="w")
            node.to_dataset(inherit=False).dump_to_store(store, encoding=checksums.get(node.path))
    image = buffer.getvalue()
    write_whole(path, [image, integrity.seal(image)])


def write(
    path: FilePath, kind: str, problem: Problem, extras: Mapping[str, Any], groups: Mapping[str, xr.Dataset]
) -> None:
    """Save a problem, some values that ``codec`` can encode, and ArviZ's groups."""
    _write(path, kind, *_laid_out(Contents(problem, dict(extras), dict(groups))))


def write_joint(
    path: FilePath, kind: str, joint: Joint, extras: Mapping[str, Any], groups: Mapping[str, xr.Dataset]
) -> None:
    """Save a model of several series as ``write`` would its template, with the model and the frame as extras."""
    one, own, loadings, lkj = parts_of(joint.model)
    model = {"model": one, "own": own, "loadings": loadings, "lkj": lkj}
    several = {**model, "values": joint.frame.values, "series": list(joint.frame.series)}
    datasets, version = _laid_out(Contents(joint.template, {**extras, "several": several}, dict(groups)))
    least = _FORMAT_OF_TRANSFORMED_FRAMES if isinstance(joint.transform, Curved) else _FORMAT_OF_FRAMES
    _write(path, kind, datasets, max(version, least))


def joint_in(contents: Contents) -> Joint | None:
    """Return what ``write_joint`` was given, if it wrote these contents."""
    if (several := contents.extras.get("several")) is None:
        return None
    model = from_parts(*(several[key] for key in ("model", "own", "loadings", "lkj")))
    frame = Frame(contents.problem.data, several["values"], names_of(several["series"]))
    return Joint(model, contents.problem, frame, contents.extras.get("joint_priors"))


def write_members(path: FilePath, kind: str, members: Sequence[Contents], about: Mapping[str, Any]) -> None:
    """Save several of those, each under a group of its own. The first also keeps what is ``about`` them all."""
    members = [members[0]._replace(extras=members[0].extras | {"members": len(members), "about": about}), *members[1:]]
    has_transform = "transform" in (about.get("auto") or ())
    datasets, version = dict[str, xr.Dataset](), _FORMAT_OF_AUTO_TRANSFORMS if has_transform else _FORMAT_OF_MEMBERS
    for k, member in enumerate(members):
        own, own_version = _laid_out(member)
        datasets |= {f"member{k}/{name}": group for name, group in own.items()}
        version = max(version, own_version)
    _write(path, kind, datasets, version)


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    """Give one error for the many ways in which HDF5 fails on a broken file."""
    try:
        yield
    except (PermissionError, MemoryError, DLMWarning):
        raise
    except Exception as error:
        raise ValueError(f"{path} cannot be read: it is truncated, damaged or not a netCDF file. ({error})") from error


def _bytes_when_loaded(group: Any) -> int:
    """Return the memory that a group and those within it would take, which the file's size does not bound."""
    total = sum(map(_bytes_when_loaded, group.groups.values()))
    for variable in group.variables.values():
        item_size = max(np.dtype(variable.dtype).itemsize, 8)  # decoding can turn a small integer into a float
        total += item_size * math.prod(map(int, variable.shape))
    return total


def _check_header(path: Path, kind: str) -> None:
    """Refuse a file that is foreign, newer, of another kind or too large, before any of its arrays is read."""
    import h5netcdf

    with _opening(path), h5netcdf.File(path, "r", phony_dims="sort") as file:
        version = file.attrs.get("bayes_dlm_format")
        found = file.attrs.get("bayes_dlm_kind")
        size = _bytes_when_loaded(file)
    if not isinstance(version, int | np.integer) or version < 1:
        raise ValueError(f"{path} is a netCDF file, but was not saved by bayes_dlm.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer bayes_dlm; this one reads up to format {FORMAT}. Upgrade it."
        )
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}. Open it with {found}.load.")
    check_memory(f"Loading {path}", size / 8, "Raise the limit if the machine has room.")


def _load_groups(path: Path, kind: str) -> dict[str, xr.Dataset]:
    """Return the groups of a file of the given kind by their paths, or say why it is not one."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    with _opening(path):
        is_sealed = integrity.check_bytes(path)
    _check_header(path, kind)
    if not is_sealed:
        with _opening(path):
            integrity.check_arrays(path)
    # xarray's default is nanoseconds, which hold only the years 1677 to 2262. It still takes them where needed.
    dates = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="us")
    with _opening(path), xr.open_datatree(path, engine="h5netcdf", phony_dims="sort", decode_times=dates) as tree:
        return {node.path[1:]: node.to_dataset().load() for node in tree.descendants}


def _problem(spec: Specification, data: Data, extras: Mapping[str, Any]) -> Problem:
    """Return the saved problem. A default prior or start that has changed since then keeps its saved value."""
    problem = Problem(spec, data)
    if extras.get("default_start") and (following := problem.replace(start=None)).spec.start == spec.start:
        problem = following
    if "priors" in extras and problem.priors() != extras["priors"]:
        problem = problem.replace(**extras["priors"])
    return problem


def _contents(path: Path, groups: dict[str, xr.Dataset], g: Any) -> Contents:
    try:
        own = groups.pop(_OWN_GROUP)
        if sha256(own.attrs["description"].encode()).hexdigest() != own.attrs["digest"]:
            raise ValueError("its description does not match its checksum")
        description = json.loads(own.attrs["description"])
        arrays = [own[f"array{k}"].to_numpy() for k in range(len(own))]
        parts = codec.decode(description["contents"], arrays, g)
        timeline = calendars.decode_timeline(description["timeline"], parts["labels"])
        data = Data(parts["y"], timeline, parts["X"], parts["name"], parts["trials"])
    except TooLargeError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} is damaged: {error!r}.") from error
    if calendars.oldest_format(description["timeline"]) == 1 and calendars.has_lost_its_calendar(timeline):
        warn(
            f"The dates in {path} do not follow the step that was saved with them, {timeline.step!r}: format 1 "
            "does not hold every calendar. Future dates may be wrong. Fit or filter the series again, and save it."
        )
    return Contents(_problem(parts["model"], data, parts["extras"]), parts["extras"], groups)


def read(path: FilePath, kind: str, g: Any) -> Contents:
    """Load what ``write`` saved."""
    path = Path(path).expanduser()
    return _contents(path, _load_groups(path, kind), g)


def read_members(path: FilePath, kind: str, g: Any) -> tuple[list[Contents], dict[str, Any]]:
    """Load what ``write_members`` saved."""
    path = Path(path).expanduser()
    groups = _load_groups(path, kind)

    def member(number: int) -> Contents:
        prefix = f"member{number}/"
        return _contents(path, {k.removeprefix(prefix): v for k, v in groups.items() if k.startswith(prefix)}, g)

    first = member(0)
    return [first, *map(member, range(1, first.extras["members"]))], first.extras["about"]
