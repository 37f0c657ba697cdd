"""The HDF5 file of results and checkpoints; docs/format.md describes it.

Rank 0 alone touches the file, so serial h5py is enough. Series pass through it a block at a time.
"""

from __future__ import annotations

import contextlib
import functools
import pathlib
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..domains.cells import Cells, cell_numbers, distribute, gather, gather_cellwise
from ..domains.domain import Domain
from ..domains.fields import (
    Element,
    Field,
    fields,
    global_indices,
    local_size,
    owned_size,
    scalar_elements,
)
from ..runtime.errors import Error, InputError
from ..runtime.files import File, PatientFile, atomically
from ..runtime.parallel import Comm, await_all, on_root, prepare, together
from ..runtime.stack import version
from ..series.frames import Frames
from .series import Series

if TYPE_CHECKING:
    import h5py

type Content = dict[str, Any]  # numbers, strings, arrays, series, and more of these by name

VERSION = 2
_BLOCK = 1 << 20  # values in flight at a time


def versions() -> dict[str, str]:
    return {
        "fem_instanton": version(),
        **{module.__name__: module.__version__ for module in (dolfinx, basix, ufl, np)},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
    }


def _flatten(content: Mapping[str, object], parents: tuple[str, ...] = ()) -> Iterator[tuple]:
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


def write(file: File, kind: str, domain: Domain, content: Mapping[str, object]) -> None:
    """Store numbers and strings as attributes, arrays as datasets, dicts and series as groups."""
    import h5py

    await_all(domain.comm)
    comm, cells = domain.comm, gather(domain)
    root: h5py.File = None
    disk: PatientFile | None = None

    @contextlib.contextmanager
    def writing() -> Iterator[None]:
        """HDF5 does not survive a failed write, so we hide that from it, and stop here."""
        with together(comm):
            yield
            if disk:
                disk.check()

    with atomically(comm, file) as temporary, contextlib.ExitStack() as stack:
        with writing():
            if comm.rank == 0:
                disk = stack.enter_context(PatientFile(temporary))
                # The 1.10 layout has checksums on all metadata.
                root = h5py.File(disk, "w", libver=("v110", "v110"), track_order=True)
                stack.enter_context(root)
                _annotate(root, {"format": f"fem_instanton {kind}", "version": VERSION})
                _write_mesh(_group(root, "mesh"), cells)
        for parents, name, value in _flatten(content):
            group = root and functools.reduce(lambda g, n: g[n], parents, root)
            if isinstance(value, Frames):
                _write_series(group, name, value, writing)
                continue
            with writing():
                if root and isinstance(value, dict):
                    _group(group, name)
                elif root and isinstance(value, np.ndarray):
                    _dataset(group, name, value)
                elif root:
                    _annotate(group, {name: value})
        with writing():
            stack.close()


def _annotate(node: h5py.HLObject, attributes: Content) -> None:
    """Strings get a fixed length: HDF5 keeps others with no checksum, and hangs on damage."""
    import h5py

    for name, value in attributes.items():
        if np.asarray(value).dtype.kind == "U":
            text = np.strings.encode(value, "utf-8")
            value = text.astype(h5py.string_dtype("utf-8", max(text.itemsize, 1)))
        node.attrs[name] = value


def _group(parent: h5py.Group, name: str) -> h5py.Group:
    return parent.create_group(name, track_order=True)


def _dataset(group: h5py.Group, name: str, data: np.ndarray) -> h5py.Dataset:
    return group.create_dataset(name, data=data, fletcher32=data.size > 0)


def _write_mesh(group: h5py.Group, cells: Cells) -> None:
    _annotate(
        group, {name: getattr(cells, name) for name in ("shape", "degree", "periodic", "variant")}
    )
    for name in ("points", "nodes", "vertices"):
        if (data := getattr(cells, name)) is not None:
            _dataset(group, name, data)
    groups = _group(group, "groups")
    for i, ((kind, name), pairs) in enumerate(cells.groups.items()):
        _annotate(_dataset(groups, str(i), pairs), {"kind": kind, "name": name})


def _write_series(
    parent: h5py.Group,
    name: str,
    series: Frames,
    writing: Callable[[], contextlib.AbstractContextManager[None]],
) -> None:
    space, comm = series.space, series.comm
    numbers, owned = global_indices(space), owned_size(space)
    parts = [(f, gather_cellwise(space.mesh, numbers[f.dofs])) for f in fields(space)]
    shape = len(series.times), comm.allreduce(owned)
    with writing():
        if parent:
            group = _group(parent, name)
            blocked = () if space.ufl_element().is_mixed else space.value_shape
            blocked = () if space.ufl_element().is_symmetric else blocked
            _annotate(group, {"names": series.names, "shape": np.array(blocked, int)})
            _annotate(group, {"parts": _parts(space.ufl_element())})
            _annotate(group, {"signed": series.signed, "boundary": series.boundary})
            _dataset(group, "times", series.times)
            chunks = next(_blocks(shape[0], 16 * shape[1])).stop, min(shape[1], _BLOCK)
            values = group.create_dataset("values", shape, "f8", chunks=chunks, fletcher32=True)
            for i, (field, dofs) in enumerate(parts):
                _annotate(_dataset(group, f"dofs{i}", dofs), _describe(field))
    for block in _blocks(*shape):
        pieces = comm.gather(series.array[block, :owned])
        with writing():
            if pieces is not None:
                values[block] = np.hstack(pieces)


def _parts(element: Element) -> np.ndarray:
    """The number of fields in each vector of a mixed element, and 1 for each other field."""
    parts = element.sub_elements if element.is_mixed else [element]
    vectors = [len(part.reference_value_shape) == 1 and not part.is_mixed for part in parts]
    sizes = [len(list(scalar_elements(part))) for part in parts]
    return np.concatenate([[n] if vector else [1] * n for n, vector in zip(sizes, vectors)])


def _describe(field: Field) -> Content:
    element = field.element
    family = "real" if element.is_real else "DG" if element.discontinuous else "Lagrange"
    variant = "unset" if element.is_real else element.lagrange_variant.name
    return {"family": family, "degree": element.degree, "variant": variant, "nodes": field.nodes}


def _element(cell: basix.CellType, attributes: Content, shape: tuple[int, ...]) -> Element:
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


def _attributes(node: h5py.HLObject) -> Content:
    arrays = {name: np.asarray(node.attrs[name]) for name in node.attrs}
    return {
        name: (np.strings.decode(a, "utf-8") if a.dtype.kind == "S" else a).tolist()
        for name, a in arrays.items()
    }


def read(file: File, kind: str, comm: Comm) -> tuple[Domain, Content]:
    """The inverse of `write`."""
    import h5py

    prepare(comm)

    def guarded[T](work: Callable[[], T]) -> T:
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
        if (written := root.attrs["version"]) > VERSION:
            raise InputError(
                f"{file} has format version {written}, and this fem_instanton reads up to "
                f"{VERSION}. Upgrade it."
            )
        held["cells"] = _read_mesh(root["mesh"])

    def outline(group: h5py.Group) -> Content:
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

    held: Content = {}
    with contextlib.ExitStack() as stack:
        guarded(open_file)
        content = guarded(lambda: outline(held["root"]))
        domain = distribute(comm, held.get("cells"))
        return domain, fill(content)


def holds(file: File, kind: str) -> bool:
    import h5py

    with (
        contextlib.suppress(OSError, KeyError, RuntimeError),
        h5py.File(file, locking=False) as root,
    ):
        return _attributes(root)["format"] == f"fem_instanton {kind}"
    return False


def _read_mesh(group: h5py.Group) -> Cells:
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
        attributes.get("variant", "unset"),
    )


def _members(group: h5py.Group) -> list[tuple[str, h5py.HLObject]]:
    """Unlike `items`, this raises an error for a damaged member."""
    return [(name, group[name]) for name in group]


def _read_series(ask: Callable[[Callable[..., object]], Any], domain: Domain) -> Series:
    """`ask(work)` runs `work(group)` on rank 0, and gives every rank its value."""
    comm, mesh = domain.comm, domain.mesh
    attributes, times, width = ask(lambda g: (_attributes(g), g["times"][()], g["values"].shape[1]))
    count, shape = len(attributes["names"]), tuple(attributes["shape"])
    described = ask(lambda g: [_attributes(g[f"dofs{i}"]) for i in range(count)])
    mixed = count > 1 and not shape
    parts = attributes.get("parts", [1] * count) if mixed else [count]
    elements = [
        _element(mesh.basix_cell(), described[end - size], (size,) if mixed and size > 1 else shape)
        for size, end in zip(parts, np.cumsum(parts))
    ]
    space = fem.functionspace(
        mesh, basix.ufl.mixed_element(elements) if len(elements) > 1 else elements[0]
    )

    # A cell keeps its nodes' order, so its dofs in the file are, one by one, its dofs here.
    columns, held = np.zeros(local_size(space), np.int64), []
    cells = comm.gather(cell_numbers(mesh))
    for i, field in enumerate(fields(space)):
        ask(lambda g, i=i: held.append(g[f"dofs{i}"][()]))
        columns[field.dofs] = comm.scatter(cells and [held[-1][c] for c in cells])
    wanted, array = comm.gather(columns), np.zeros((len(times), len(columns)))
    for block in _blocks(len(times), width):
        held.clear()
        ask(lambda g, block=block: held.append(g["values"][block]))
        array[block] = comm.scatter(wanted and [held[0][:, c] for c in wanted])
    return Series(space, times, array, *(attributes[k] for k in ("names", "signed", "boundary")))
