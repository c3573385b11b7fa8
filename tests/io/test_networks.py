from types import SimpleNamespace

import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose
from skrf.networkSet import NetworkSet

from jaxmatch.circuits.reference import reference_tuner
from jaxmatch.domain import Control, Domain
from jaxmatch.io.networks import to_network
from jaxmatch.io.read import read_load, read_sweep

TUNER = reference_tuner()


@pytest.mark.parametrize("collect", [list, NetworkSet])
@pytest.mark.parametrize("lacking", [None, "params"])
def test_networks_go_out_and_come_back(collect, lacking):
    networks = [to_network(TUNER, setting) for setting in ([3, 1.5], [1.25, 2])]
    for network in networks if lacking else ():
        network.params = None
    sweep = read_sweep(collect(networks))
    assert (sweep.names, sweep.units) == (TUNER.domain.names, ("pF", "pF"))
    assert sweep.controls[::201].tolist() == [[1.25, 2], [3, 1.5]]
    assert (sweep.frequency[0], sweep.frequency[-1]) == TUNER.domain.band
    assert_allclose(sweep.s[:201], TUNER.s_params(sweep.frequency[:201], [1.25, 2]), atol=1e-6)


def test_a_model_of_one_frequency_and_one_control():
    domain = Domain((2e9, 2e9), [Control("x", 0, 1)])
    network = to_network(SimpleNamespace(domain=domain, s_params=lambda f, x: np.eye(2) * x), 0.5)
    assert network.f.tolist() == [2e9]
    assert_allclose(network.s, [np.eye(2) / 2])


@pytest.mark.parametrize(
    ("setting", "frequency", "message"),
    [
        ([1, 99], None, "out of range"),
        ([1, np.nan], None, "out of range"),
        ([1], None, "shape"),
        ([1, 1], [1.6], "out of band"),
        ([1, 1], [1.7e9, 1.6e9], "ascending"),
    ],
)
def test_outside_the_domain(setting, frequency, message):
    with pytest.raises(ValueError, match=message):
        to_network(TUNER, setting, frequency)


@pytest.mark.parametrize("waves", ["power", "pseudo", "traveling"])
def test_a_load_at_a_complex_reference(waves):
    network = skrf.Network(f=[1e9], f_unit="Hz", s=[0.1 + 0.2j], z0=50, s_def=waves)
    network.renormalize(30 + 10j)
    assert_allclose(read_load(network).gamma, [0.1 + 0.2j])
    assert network.z0[0, 0] == 30 + 10j


def test_networks_without_settings():
    network = skrf.Network(f=[1e9], f_unit="Hz", s=np.full((1, 2, 2), 0.1))
    assert read_sweep(network).controls.shape == (1, 0)
    with pytest.raises(ValueError, match="no settings"):
        read_sweep([network, network])


@pytest.mark.parametrize("source", [None, [], [1], b"a.s2p"])
def test_other_sources(source):
    with pytest.raises(ValueError, match="expected a path"):
        read_sweep(source)
