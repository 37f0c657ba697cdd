"""The HDF5 file of results and checkpoints; docs/format.md describes it.

Rank 0 alone touches the file, so serial h5py is enough. Series pass through it a block at a time.
"""

import contextlib
import functools
import importlib.metadata
import pathlib
from collections.abc import Iterator, Mapping
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..domains.cells import Cells, distribute, gather, gather_cellwise
from ..domains.domain import Domain
from ..domains.fields import Field, fields, global_indices, local_size, owned_size
from ..runtime.errors import Error, InputError
from ..runtime.files import atomically
from ..runtime.parallel import Comm, await_all, on_root, prepare, together
from .series import Path, Series

VERSION = 1
_BLOCK = 1 << 20  # values in flight at a time


def versions() -> dict[str, str]:
    try:
        ours = importlib.metadata.version("fem_instanton")
    except importlib.metadata.PackageNotFoundError:
        ours = "unknown"
    return {
        "fem_instanton": ours,
        **{module.__name__: module.__version__ for module in (dolfinx, basix, ufl, np)},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
    }


def _flatten(content: Mapping[str, Any], parents: tuple[str, ...] = ()) -> Iterator[tuple]:
    """Each value with the groups above it; a group itself comes as an empty dict."""
    for name, value in content.items():
        if isinstance(value, Mapping):
            yield parents, name, {}
            yield from _flatten(value, (*parents, name))
        elif value is not None:
            yield parents, name, value


def _blocks(rows: int, width: int) -> Iterator[slice]:
    length = max(1, _BLOCK // max(width, 1))
    return (slice(start, min(start + length, rows)) for start in range(0, rows, length))


def write(file: Path, kind: str, domain: Domain, content: Mapping[str, Any]) -> None:
    """Store numbers and strings as attributes, arrays as datasets, dicts and series as groups."""
    import h5py

    await_all(domain.comm)
    comm, cells = domain.comm, gather(domain)
    root: Any = None
    with contextlib.ExitStack() as stack:
        temporary = stack.enter_context(atomically(comm, file))
        with together(comm):
            if comm.rank == 0:
                # The 1.10 layout has checksums on all metadata.
                root = h5py.File(temporary, "w", libver=("v110", "v110"), track_order=True)
                stack.enter_context(root)
                _annotate(root, {"format": f"fem_instanton {kind}", "version": VERSION})
                _write_mesh(_group(root, "mesh"), cells)
        for parents, name, value in _flatten(content):
            group = root and functools.reduce(lambda g, n: g[n], parents, root)
            if isinstance(value, Series):
                _write_series(group, name, value)
                continue
            with together(comm):
                if root and isinstance(value, dict):
                    _group(group, name)
                elif root and isinstance(value, np.ndarray):
                    _dataset(group, name, value)
                elif root:
                    _annotate(group, {name: value})


def _annotate(node: Any, attributes: Mapping[str, Any]) -> None:
    """Strings get a fixed length: HDF5 keeps others with no checksum, and hangs on damage."""
    import h5py

    for name, value in attributes.items():
        if np.asarray(value).dtype.kind == "U":
            text = np.strings.encode(value, "utf-8")
            value = text.astype(h5py.string_dtype("utf-8", max(text.itemsize, 1)))
        node.attrs[name] = value


def _group(parent: Any, name: str) -> Any:
    return parent.create_group(name, track_order=True)


def _dataset(group: Any, name: str, data: np.ndarray) -> Any:
    return group.create_dataset(name, data=data, fletcher32=data.size > 0)


def _write_mesh(group: Any, cells: Cells) -> None:
    _annotate(group, {name: getattr(cells, name) for name in ("shape", "degree", "periodic")})
    for name in ("points", "nodes", "vertices"):
        if (data := getattr(cells, name)) is not None:
            _dataset(group, name, data)
    groups = _group(group, "groups")
    for i, ((kind, name), pairs) in enumerate(cells.groups.items()):
        _annotate(_dataset(groups, str(i), pairs), {"kind": kind, "name": name})


def _write_series(parent: Any, name: str, series: Series) -> None:
    space, comm = series.space, series._comm
    numbers, owned = global_indices(space), owned_size(space)
    parts = [(f, gather_cellwise(space.mesh, numbers[f.dofs])) for f in fields(space)]
    shape = len(series.times), comm.allreduce(owned)
    with together(comm):
        if parent:
            group = _group(parent, name)
            blocked = () if space.ufl_element().is_mixed else space.value_shape
            _annotate(group, {"names": series.names, "shape": np.array(blocked, int)})
            _annotate(group, {"signed": series._signed, "boundary": series._boundary})
            _dataset(group, "times", series.times)
            chunks = next(_blocks(shape[0], 16 * shape[1])).stop, min(shape[1], _BLOCK)
            values = group.create_dataset("values", shape, "f8", chunks=chunks, fletcher32=True)
            for i, (field, dofs) in enumerate(parts):
                _annotate(_dataset(group, f"dofs{i}", dofs), _describe(field))
    for block in _blocks(*shape):
        pieces = comm.gather(series.array[block, :owned])
        with together(comm):
            if pieces is not None:
                values[block] = np.hstack(pieces)


def _describe(field: Field) -> dict[str, Any]:
    element = field.element
    family = "real" if element.is_real else "DG" if element.discontinuous else "Lagrange"
    variant = "unset" if element.is_real else element.lagrange_variant.name
    return {"family": family, "degree": element.degree, "variant": variant, "nodes": field.nodes}


def _element(cell: Any, attributes: Mapping[str, Any], shape: tuple[int, ...]) -> Any:
    if attributes["family"] == "real":
        return basix.ufl.real_element(cell, shape)
    return basix.ufl.element(
        "Lagrange",
        cell,
        attributes["degree"],
        basix.LagrangeVariant[attributes["variant"]],
        discontinuous=attributes["family"] == "DG",
        shape=shape or None,
    )


def _attributes(node: Any) -> dict[str, Any]:
    arrays = {name: np.asarray(node.attrs[name]) for name in node.attrs}
    return {
        name: (np.strings.decode(a, "utf-8") if a.dtype.kind == "S" else a).tolist()
        for name, a in arrays.items()
    }


def read(file: Path, kind: str, comm: Comm) -> tuple[Domain, dict[str, Any]]:
    """The inverse of `write`."""
    import h5py

    prepare(comm)

    def guarded(work: Any) -> Any:
        try:
            return on_root(comm, work)
        except Error:
            raise
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{file} is damaged, or is no {kind} of fem_instanton: {error}"
            ) from None

    def open_file() -> None:
        if not pathlib.Path(file).is_file():
            raise InputError(f"There is no file {file}.")
        root = held["root"] = stack.enter_context(h5py.File(file, "r", locking=False))
        if (found := _attributes(root).get("format", "something else")) != f"fem_instanton {kind}":
            raise InputError(f"{file} is no {kind} of fem_instanton: it holds {found}.")
        if (version := root.attrs["version"]) > VERSION:
            raise InputError(
                f"{file} has format version {version}, and this fem_instanton reads up to "
                f"{VERSION}. Upgrade it."
            )
        held["cells"] = _read_mesh(root["mesh"])

    def outline(group: Any) -> dict[str, Any]:
        """Everything but the series, whose places hold their paths in the file."""
        content = _attributes(group)
        for name, node in _members(group):
            if isinstance(node, h5py.Dataset):
                content[name] = node[()]
            elif "names" in node.attrs and "values" in node:
                content[name] = pathlib.PurePosixPath(node.name)
            elif node.name != "/mesh":
                content[name] = outline(node)
        return content

    def fill(value: Any) -> Any:
        if isinstance(value, pathlib.PurePosixPath):
            return _read_series(
                lambda work: guarded(lambda: work(held["root"][str(value)])), domain
            )
        return {k: fill(v) for k, v in value.items()} if isinstance(value, dict) else value

    held: dict[str, Any] = {}
    with contextlib.ExitStack() as stack:
        guarded(open_file)
        content = guarded(lambda: outline(held["root"]))
        domain = distribute(comm, held.get("cells"))
        return domain, fill(content)


def holds(file: Path, kind: str) -> bool:
    import h5py

    with (
        contextlib.suppress(OSError, KeyError, RuntimeError),
        h5py.File(file, locking=False) as root,
    ):
        return _attributes(root)["format"] == f"fem_instanton {kind}"
    return False


def _read_mesh(group: Any) -> Cells:
    attributes = _attributes(group)
    named = [(_attributes(pairs), pairs[()]) for _, pairs in _members(group["groups"])]
    return Cells(
        attributes["shape"],
        attributes["degree"],
        group["points"][()],
        group["nodes"][()],
        group["vertices"][()] if "vertices" in group else None,
        tuple(attributes["periodic"]),
        {(label["kind"], label["name"]): pairs for label, pairs in named},
    )


def _members(group: Any) -> list[tuple[str, Any]]:
    """Unlike `items`, this raises an error for a damaged member."""
    return [(name, group[name]) for name in group]


def _read_series(ask: Any, domain: Domain) -> Series:
    """`ask(work)` runs `work(group)` on rank 0, and gives every rank its value."""
    comm, mesh = domain.comm, domain.mesh
    attributes, times, width = ask(lambda g: (_attributes(g), g["times"][()], g["values"].shape[1]))
    count, shape = len(attributes["names"]), tuple(attributes["shape"])
    described = ask(lambda g: [_attributes(g[f"dofs{i}"]) for i in range(count)])
    elements = [_element(mesh.basix_cell(), a, shape) for a in described]
    mixed = count > 1 and not shape
    space = fem.functionspace(mesh, basix.ufl.mixed_element(elements) if mixed else elements[0])

    # A cell keeps its nodes' order, so its dofs in the file are, one by one, its dofs here.
    columns, held = np.zeros(local_size(space), np.int64), []
    cells = comm.gather(np.asarray(mesh.topology.original_cell_index))
    for i, field in enumerate(fields(space)):
        ask(lambda g, i=i: held.append(g[f"dofs{i}"][()]))
        columns[field.dofs] = comm.scatter(cells and [held[-1][c] for c in cells])
    wanted, array = comm.gather(columns), np.zeros((len(times), len(columns)))
    for block in _blocks(len(times), width):
        held.clear()
        ask(lambda g, block=block: held.append(g["values"][block]))
        array[block] = comm.scatter(wanted and [held[0][:, c] for c in wanted])
    return Series(space, times, array, *(attributes[k] for k in ("names", "signed", "boundary")))
