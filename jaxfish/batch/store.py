"""A folder of finished pieces of one job. Each appears whole or not at all, so any number of drivers may share it."""

import contextlib
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.core.files import whole
from jaxfish.core.plain import Document

MANIFEST, VERSION = "manifest.json", 1
SWEEP, ASSESSMENTS = "jaxfish sweep", "jaxfish assessments"
_SWEEP_FIELDS = {"count": int, "chunk_size": int, "axes": dict | None, "outputs": list}


def read_manifest(folder: Path, remedy: str = "Give the folder that a sweep or an assessment stored.") -> Document:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        manifest = None
    unsound = InputError(f"{folder} holds no sound {MANIFEST}, so it is not a store. {remedy}")
    if not isinstance(manifest, dict) or manifest.get("format") not in (SWEEP, ASSESSMENTS):
        raise unsound
    if manifest.get("version") != VERSION:
        raise InputError(
            f"{folder} has format version {manifest.get('version')!r}, and this reads {VERSION}. Upgrade jaxfish."
        )
    fields = {"identity": dict} | (_SWEEP_FIELDS if manifest["format"] == SWEEP else {"stocks": list})
    if not all(isinstance(manifest.get(name, ...), kind) for name, kind in fields.items()):
        raise unsound
    return manifest


def require_space(folder: Path, factors: dict[str, int]) -> None:
    """Refuse a store of more bytes than its whole disk holds. Part of it may be there already."""
    with contextlib.suppress(OSError):  # `claim` says what is wrong with such a folder.
        disk = shutil.disk_usage(next(path for path in (folder, *folder.absolute().parents) if path.exists())).total
        if (needed := math.prod(factors.values())) > disk > 0:
            found = " times ".join(f"{name} ({count:,})" for name, count in factors.items())
            raise InputError(
                f"{found} is {needed / 1e9:,.0f} GB, but the limit for the store {folder} is its disk's "
                f"{disk / 1e9:,.0f} GB. Sweep fewer scenarios, or use a larger disk."
            )


def claim(folder: Path, kind: str, identity: dict[str, str], details: Document) -> Document:
    """The folder's manifest, which is written if it is new. A store of another job is refused."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not any(not entry.name.startswith(".") for entry in folder.iterdir()):
            _write_once(
                folder / MANIFEST, json.dumps({"format": kind, "version": VERSION, "identity": identity} | details)
            )
    except OSError as error:
        raise InputError(f"Cannot use {folder} as a store: {error.strerror}.") from None
    manifest = read_manifest(folder, "Give an empty or a new folder.")
    for name, digest in identity.items():
        if manifest["format"] != kind or manifest["identity"].get(name) != digest:
            raise InputError(f"{folder} was made from other {name}. Give a new folder, or delete that one.")
    return manifest


def _write_once(path: Path, text: str) -> None:
    """Of two drivers that start together, the first wins, because a link cannot replace a file."""
    temporary = path.with_name(f".{uuid.uuid4().hex}")
    try:
        with temporary.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        try:
            os.link(temporary, path)
        except OSError:  # It exists, or this file system has no links.
            if not path.exists():
                temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def chunk_path(folder: Path, number: int) -> Path:
    return folder / f"chunk-{number:08d}.npz"


def chunks_in(folder: Path) -> set[int]:
    return {int(number) for path in folder.glob("chunk-*.npz") if (number := path.stem[6:]).isdecimal()}


def write_chunk(folder: Path, number: int, arrays: list[np.ndarray]) -> None:
    with whole(chunk_path(folder, number)) as temporary:
        np.savez(temporary, *arrays)


def read_chunk(folder: Path, number: int, columns: Iterable[int]) -> list[np.ndarray] | None:
    """None if it is absent or damaged. Each array is checked against its CRC as it is read."""
    try:
        with chunk_path(folder, number).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return [stored[f"arr_{i}"] for i in columns]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
