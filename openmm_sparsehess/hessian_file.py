"""The Hessian's file format: SciPy's `.npz` for a BSR array, with more arrays beside it."""

import json
import os
import zipfile
import zlib
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from scipy import sparse

from .errors import SparseHessError
from .files import atomic_path
from .memory import require_memory
from .stats import HessianStats, TermStats

VERSION = 1


def write_fields(path: str | os.PathLike[str], values: dict[str, Any]) -> None:
    """Write the fields of a `Hessian`; those that are None are left out."""
    matrix, stats = values["matrix"], values["stats"]
    arrays = {name: value for name, value in values.items() if value is not None and name != "matrix"}
    arrays.update(
        sparsehess_version=VERSION,
        stats=json.dumps(asdict(stats), default=lambda number: number.item()),
        format=b"bsr",
        _is_array=True,
        shape=matrix.shape,
        data=matrix.data,
        indices=matrix.indices,
        indptr=matrix.indptr,
    )
    # Through an open file, because numpy would add ".npz" to a name that lacks it.
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def read_fields(path: str | os.PathLike[str], names: list[str]) -> dict[str, Any]:
    """Those of the fields `names` that the file holds, as arguments for `Hessian`."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            _check_version(path, archive)
            size = sum(member.file_size for member in archive.zip.infolist())
            require_memory(size, f"reading {path}", "use a machine with more memory")
            values = {name: archive[name] for name in names if name in archive}
            values.update(
                matrix=_read_matrix(archive),
                positions=archive["positions"],
                masses=archive["masses"],
                stats=_read_stats(str(archive["stats"])),
                restrained=bool(values.get("restrained", False)),
            )
            return values
    except OSError as error:
        raise SparseHessError(f"cannot read {path}: {error.strerror or error}") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, MemoryError, TypeError, ValueError) as error:
        raise SparseHessError(
            f"{path} is damaged, or is not a file from Hessian.save ({error}); compute it again"
        ) from error


def _check_version(path: str | os.PathLike[str], archive: Any) -> None:
    if "sparsehess_version" not in archive:
        raise SparseHessError(
            f"{path} was not written by Hessian.save; read the matrix with numpy or scipy, "
            "then call Hessian(matrix, positions, masses)"
        )
    version = int(archive["sparsehess_version"])
    if not 1 <= version <= VERSION:
        raise SparseHessError(
            f"{path} has format version {version}, but this release reads up to {VERSION}; "
            "upgrade openmm-sparsehess"
        )


def _read_matrix(archive: Any) -> sparse.bsr_array:
    parts = archive["data"], archive["indices"], archive["indptr"]
    matrix = sparse.bsr_array(parts, shape=tuple(archive["shape"]))
    matrix.check_format(full_check=True)  # SciPy's kernels trust the indices
    return matrix


def _read_stats(text: str) -> HessianStats:
    stats = _known_fields(HessianStats, json.loads(text))
    stats["terms"] = tuple(TermStats(**_known_fields(TermStats, term)) for term in stats.get("terms", ()))
    stats["notes"] = tuple(stats.get("notes", ()))
    return HessianStats(**stats)


def _known_fields(kind: Any, values: dict[str, Any]) -> dict[str, Any]:
    """A later release may add fields without a new version; this one passes over them."""
    return {field.name: values[field.name] for field in fields(kind) if field.name in values}
