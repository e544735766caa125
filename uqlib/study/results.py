"""A notebook's results as one NetCDF file. docs/results.md describes the format."""

import hashlib
import json
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from uqlib import migrations
from uqlib.errors import InputError
from uqlib.files import fingerprint, replacing
from uqlib.inference.series import Series

FORMAT = 2
Notes = Mapping[str, Any]  # all of a results file but its arrays
_SERIES_TEXTS = ("event", "gauge", "use", "quantity", "unit", "time_unit", "rain_unit")
_SERIES_ARRAYS = ("observed", "as_given", "rain")
_MANY = 12
_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": True}
# Results come from anywhere, and the files that they list get moved, deleted and shown.
_OWN_FILE = re.compile(r"(figures|calibrated|decisions)/[^/\\:]*[^/\\:. ]")


def write_results(path: Path, parts: dict[str, Any], notes: dict[str, Any]) -> dict[str, str]:
    """Store `parts` with `notes`, and return the notes' digests, with that of the content.

    A part is a Dataset, a Series, an Emulator, a dict of those by name, a DataFrame, or JSON.
    """
    groups: dict[str, xr.Dataset] = {}
    tables, values = {}, {}
    for name, part in parts.items():
        if isinstance(part, pd.DataFrame):
            tables[name] = part.to_dict("split")
        elif _has_arrays(part):
            groups[name] = _encode(part)
        elif isinstance(part, dict) and part and all(map(_has_arrays, part.values())):
            groups |= {f"{name}/{key}": _encode(member) for key, member in part.items()}
        else:
            values[name] = part
    content = {name: _content(group) for name, group in groups.items()}
    notes = notes | {"groups": list(groups), "tables": tables, "values": values}
    notes["digests"] = notes["digests"] | {"all": fingerprint(content, tables, values)}
    groups, notes["packed"] = _packed(groups)
    tree = xr.DataTree.from_dict({_place(name): group for name, group in groups.items()})
    tree.attrs = {"format": FORMAT, "notes": json.dumps(notes, default=_scalar)}
    encoding = {
        node.path: {name: _COMPRESSED for name, array in node.variables.items() if _is_long(array)}
        for node in tree.subtree
    }
    image = tree.to_netcdf(engine="h5netcdf", encoding=encoding)  # on a full disk HDF5 can crash
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(image)
        file.write(hashlib.sha256(image).digest())
    return notes["digests"]


def _packed(groups: dict[str, xr.Dataset]) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Many members of an entry that differ only along their time lie end to end in one group.

    A group takes long to write and to read, and a record may have hundreds of windows.
    """
    alike: dict[str, list[str]] = {}
    for name, group in groups.items():
        if "time" in group.dims:
            shapes = {str(key): [one.dims, one.dtype.kind] for key, one in group.variables.items()}
            timeless = _content(group.drop_dims("time"))[0]
            alike.setdefault(fingerprint(name.partition("/")[0], shapes, timeless), []).append(name)
    groups, places = dict(groups), {}
    for number, names in enumerate(alike.values()):
        if len(names) > _MANY:
            members = [groups.pop(name) for name in names]
            pack = f"packed_{number}"
            groups[pack] = xr.concat(members, "time", "minimal", combine_attrs="drop")
            stop = 0
            for name, member in zip(names, members, strict=True):
                first, stop = stop, stop + member.sizes["time"]
                places[name] = [pack, first, stop, member.attrs]
    return groups, places


def _is_long(array: xr.Variable) -> bool:
    return array.size > 10_000 and array.dtype.kind in "fM"


def read_notes(path: Path) -> dict[str, Any]:
    """A results file's notes, with its tables. Every byte of the file is checked, once."""
    return deepcopy(_read_notes(path, *_version(path)))


def _version(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


@lru_cache(maxsize=32)
def _read_notes(path: Path, *version: int) -> dict[str, Any]:
    attrs: Mapping[Any, Any] = {}
    with suppress(Exception):  # damage has many errors
        attrs = _read_group(path, None).attrs
    if np.any(attrs.get("format", 0) > FORMAT):
        raise InputError(
            f"{path} has a newer format than this uqlib reads ({FORMAT})."
            " Upgrade uqlib, or use another results folder."
        )
    if "notes" not in attrs or not _is_intact(path):
        raise InputError(
            f"{path} is damaged, or another program changed it. Move it away and run again:"
            " it is computed anew from the stored engine runs."
        )
    notes = json.loads(attrs["notes"])
    if attrs["format"] < FORMAT:
        notes = migrations.upgraded_notes(notes)
    notes["files"] = {k: digest for k, digest in notes["files"].items() if _OWN_FILE.fullmatch(k)}
    notes["tables"] = {name: pd.DataFrame(**table) for name, table in notes["tables"].items()}
    return notes


def _is_intact(path: Path) -> bool:
    """Whether the last 32 bytes are the SHA-256 of all before them."""
    digest = hashlib.sha256()
    left = path.stat().st_size - 32
    with path.open("rb") as file:
        while left > 0 and (block := file.read(min(left, 2**22))):
            digest.update(block)
            left -= len(block)
        return file.read() == digest.digest()


def load_results(path: str | Path, only: Collection[str] | None = None) -> dict[str, Any]:
    """What one notebook stored, by name.

    Parameters
    ----------
    path
        A results file, such as ``results/example/03_pce.nc``.
    only
        The names of the entries to read; by default all.
    """
    notes = read_notes(Path(path))
    small = notes["tables"] | notes["values"]
    parts = {name: part for name, part in small.items() if only is None or name in only}
    read = _reader(Path(path).resolve(), *_version(Path(path)))
    for group in notes["groups"]:
        name, _, key = group.partition("/")
        if only is not None and name not in only:
            continue
        if group in notes.get("packed", ()):
            pack, first, stop, attrs = notes["packed"][group]
            data = read(pack).isel(time=slice(first, stop)).assign_attrs(attrs)
        else:
            data = migrations.upgraded_group(read(_place(group)))
        member = _decode(data.copy(deep=True))
        if key:
            parts.setdefault(name, {})[key] = member
        else:
            parts[name] = member
    return parts


@lru_cache(maxsize=8)
def _reader(path: Path, *version: int) -> Callable[[str], xr.Dataset]:
    """It keeps the groups that it has read: that is slow, and every notebook needs the series."""
    return cache(partial(_read_group, path))


def _read_group(path: Path, group: str | None) -> xr.Dataset:
    return xr.load_dataset(path, group=group, engine="h5netcdf")


def _place(group: str) -> str:
    """Where "ENTRY/KEY" lies in the file. A slash within the key would begin another group."""
    name, slash, key = group.partition("/")
    return name + slash + key.replace("/", "\N{DIVISION SLASH}")


def _has_arrays(part: Any) -> bool:
    return isinstance(part, Series | xr.Dataset) or hasattr(part, "expansion_")


def _content(group: xr.Dataset) -> tuple[dict[str, Any], dict[Any, Any]]:
    arrays = {str(name): variable.values for name, variable in group.variables.items()}
    texts = {name: array.tolist() for name, array in arrays.items() if array.dtype.kind in "OUT"}
    return arrays | texts, group.attrs


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


def _encode(part: Any) -> xr.Dataset:
    if isinstance(part, xr.Dataset):
        return part
    if not isinstance(part, Series):
        from uqlib.emulation.storage import emulator_to_dataset

        return emulator_to_dataset(part).assign_attrs(holds="emulator")
    return xr.Dataset(
        {"x": (("run", "input"), part.x.to_numpy(dtype=float)), "y": (("run", "time"), part.y)}
        | {name: (("time",), getattr(part, name)) for name in _SERIES_ARRAYS},
        {"time": part.time.to_numpy(), "input": list(part.x.columns)},
        {name: getattr(part, name) for name in _SERIES_TEXTS}
        | {"holds": "series", "synthetic": int(part.synthetic), "is_storm": int(part.is_storm)},
    )


def _decode(data: xr.Dataset) -> Any:
    if data.attrs.get("holds") == "emulator":
        from uqlib.emulation.storage import emulator_from_dataset

        return emulator_from_dataset(data)
    if data.attrs.get("holds") != "series":
        return data
    fields: dict[str, Any] = {name: data[name].values for name in _SERIES_ARRAYS}
    fields |= {name: str(data.attrs[name]) for name in _SERIES_TEXTS}
    return Series(
        time=data.indexes["time"].rename(None),
        x=pd.DataFrame(data["x"].values, columns=data["input"].values.tolist()),
        y=data["y"].values,
        synthetic=bool(data.attrs["synthetic"]),
        is_storm=bool(data.attrs.get("is_storm", True)),
        **fields,
    )
