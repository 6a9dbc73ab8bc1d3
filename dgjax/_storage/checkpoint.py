"""The file that holds a snapshot.

It is a NumPy `.npz` archive without pickles: a JSON `header`, and one array for each leaf
of the snapshot, under its path. The file is replaced atomically.
"""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from dgjax._result import Result
from dgjax._storage import migrations
from dgjax._storage.snapshot import Snapshot

FORMAT = 4
_MAGIC = "dgjax checkpoint"
# What NumPy and zipfile raise for a damaged archive.
_DAMAGE = (ValueError, KeyError, EOFError, OSError, RuntimeError, TypeError, zipfile.BadZipFile)


def _storable(leaf: object) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float32) if array.dtype == jnp.bfloat16 else array


def save(path: Path, snapshot: Snapshot) -> None:
    header = {"magic": _MAGIC, "format": FORMAT, "signature": snapshot.described}
    arrays: Any = {k: _storable(v) for k, v in snapshot.arrays.items()}
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.array(json.dumps(header)), allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: Path) -> Snapshot:
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                version = int(header["format"]) if header["magic"] == _MAGIC else -1
                known = 1 <= version <= FORMAT
                arrays = {name: archive[name] for name in archive.files if known}
            arrays.pop("header", None)
            signature = header["signature"] if known else {}
            if known and version < FORMAT:
                arrays, signature = migrations.upgraded(arrays, signature, version)
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated, damaged, or not a dgjax checkpoint ({error})."
            ) from None
    if not known:
        raise ValueError(
            f"{path} has checkpoint format {version}, and this release reads 1 to {FORMAT}. "
            "Upgrade dgjax."
        )
    return Snapshot(arrays, json.dumps(signature))


def read_paths(checkpoint: Any, resume: Any) -> tuple[Path | None, Snapshot | None]:
    """Check both arguments before any work is done, and load what is to be resumed."""
    for name, value, kinds in (("checkpoint", checkpoint, ()), ("resume", resume, (Result,))):
        if value is not None and not isinstance(value, (str, os.PathLike, *kinds)):
            raise TypeError(
                f"{name} must be a path{' or a Result' * len(kinds)}, got {value!r:.80}."
            )
    target = None if checkpoint is None else Path(checkpoint).expanduser().resolve()
    if target is not None and (target.is_dir() or not target.parent.is_dir()):
        raise ValueError(f"checkpoint must name a file in a folder that exists, got {checkpoint}.")
    source = (
        None
        if resume is None or isinstance(resume, Result)
        else Path(resume).expanduser().resolve()
    )
    if target is not None and target != source and target.exists() and target.stat().st_size:
        try:
            load(target)
        except ValueError as error:
            raise ValueError(
                f"checkpoint: will not overwrite a file that cannot be read. {error}"
            ) from None
    if isinstance(resume, Result):
        if resume._snapshot is None:
            raise ValueError(
                "resume: this result holds no state; pass the one that the run returned."
            )
        return target, resume._snapshot
    # With both set to one path, the same call starts a job and restarts it.
    if source is None or (source == target and not source.exists()):
        return target, None
    return target, load(source)
