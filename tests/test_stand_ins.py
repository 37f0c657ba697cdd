"""Coarser meshes that stand in for a large one in `rate`, under a smooth noise."""

import itertools

import numpy as np
import pytest
from support import scalar_field, stiffness

import fem_instanton as fi
from fem_instanton.dynamics.placed import placed
from fem_instanton.probability.continuum import stand_ins
from fem_instanton.probability.probes import common_probes
from fem_instanton.stepping.stepper import Stepper
from fem_instanton.stepping.sweeps import Sweeps


def square(cells, noise):
    domain = fi.rectangle((0, 0), (1, 1), cells=cells, shape="quadrilateral")
    u, v = scalar_field(domain, 1)
    drift = ((u - u**3) * v - stiffness(u, v)) * domain.dx
    return fi.Model(u, drift=drift, forcing=noise(domain) * v * domain.dx)


def coloured(length):
    return lambda domain: fi.coloured_noise(domain, length=length)


def test_a_stand_in_resolves_the_noise():
    noises = coloured(0.2), coloured(0.05), fi.white_noise
    counts = [[mesh.counts[0] for mesh in stand_ins(square(48, noise))] for noise in noises]
    assert counts == [[12, 24], [24], []]


def test_common_probes_are_white_on_each_mesh_and_alike_on_two():
    responses = []
    for cells in (12, 20):
        here = placed(square(cells, coloured(0.2)), -1)
        sweeps = Sweeps(Stepper(here.discrete, "linear", 0.01, here.state), here.state, 100)
        sweeps.forward(0 * sweeps.z)
        probes = list(itertools.islice(common_probes(sweeps), 50))
        covariance = np.cov(np.vstack(probes).T)  # of 5,000 samples, so good to 0.02
        assert np.abs(covariance - np.eye(len(covariance))).max() < 0.1
        responses.append([sweeps.tangent(z)[0] @ here.discrete.volumes for z in probes])
    assert np.corrcoef(responses)[0, 1] > 0.99


@pytest.mark.slow
def test_a_uniform_noise_gives_the_time_of_kramers():
    model = square(40, fi.scalar_noise)
    result = fi.transition(model, start=-1, end=1, progress=False)
    law, exact = fi.rate(model, result, progress=False), 2**0.5 * np.pi * np.exp(10)
    low, high = law.interval(0.05)
    assert law.settled and low < exact < high < 1.1 * low
