"""Random noises that are white on each mesh, and whose smooth part is the same on all.

The difference of two meshes' traces then has little scatter, as in multilevel Monte Carlo.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..domains.fields import fields, local_size
from ..runtime.parallel import bounds
from ..stepping.sweeps import Sweeps

_COSINES = 100  # for each field of noise: nearly as many as the coarsest mesh has values
_ALIKE = 1e-3  # of the largest: a mixture of them that is smaller all but vanishes on the domain


def common_probes(sweeps: Sweeps) -> Iterator[np.ndarray]:
    """B ξ + (1 − B Bᵀ)^½ ζ, with cosines B, a common ξ and this mesh's own ζ. Collective."""
    comm, cosines = sweeps.comm, _cosines(sweeps)
    powers, mixtures = np.linalg.eigh(comm.allreduce(cosines @ cosines.T))
    basis, roots = mixtures.T @ cosines, np.sqrt(powers + (least := _ALIKE * powers[-1]))
    own = np.random.default_rng([comm.rank, comm.allreduce(sweeps.z.size)])
    for number in itertools.count():
        common = np.random.default_rng(number).standard_normal((sweeps.steps, len(basis)))
        rough = own.standard_normal(sweeps.z.shape)
        replaced = comm.allreduce(rough @ basis.T) / (roots + least**0.5)
        yield rough + ((common @ mixtures - replaced) / roots) @ basis


def _cosines(sweeps: Sweeps) -> np.ndarray:
    """Rows of whitened noises for one step: the longest waves of the mesh's bounding box."""
    mesh, first, rows = sweeps.discrete.mesh, 0, []
    low, high = bounds(sweeps.comm, mesh.geometry.x)
    numbers = (range(_COSINES // 4 if length else 1) for length in high - low)
    waves = (
        np.pi * np.array(list(itertools.product(*numbers))) / np.where(high > low, high - low, 1)
    )
    waves = waves[np.linalg.norm(waves, axis=1).argsort(kind="stable")[:_COSINES]]
    for control in sweeps.stepper.controls:
        uniform = control.source.kind == "scalar"
        for field in fields(control.space):
            eta = np.zeros((1 if uniform else len(waves), local_size(control.space)))
            if uniform:
                eta[:, field.dofs] = 1
            else:
                x = field.coordinates() - low
                eta[:, field.representatives[0]] = [np.cos(k * x).prod(axis=1) for k in waves]
            z = np.zeros((len(eta), sweeps.stepper.control_size))
            z[:, first : first + control.count] = control.whiten(eta, 1.0)
            rows.append(z / np.linalg.norm(sweeps.comm.allgather(np.linalg.norm(z[0]))))
        first += control.count
    return np.vstack(rows)
