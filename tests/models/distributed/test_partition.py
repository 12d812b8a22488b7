import numpy as np
import pytest

from jaxcred.models import distributed
from jaxcred.models.distributed.partition import balance


@pytest.mark.parametrize("devices", [1, 3, 8])
def test_devices_get_nearly_equal_numbers_of_rows(devices):
    sizes = 1 + np.random.default_rng(0).pareto(1.5, 20_000).astype(int)
    loads = np.bincount(balance(sizes, devices), sizes, devices)
    assert len(loads) == devices
    assert loads.max() < 1.005 * loads.mean()


def test_an_outsize_group_gets_a_device_to_itself():
    sizes = np.r_[np.ones(3000, int), 50_000]
    assert sorted(np.bincount(balance(sizes, 4), sizes)) == [1000, 1000, 1000, 50_000]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"group": np.arange(6.0)}, "6 integers"),
        ({"n_groups": 2}, "n_groups is 2"),
        ({"Z": np.ones((5, 1))}, "Z must be a matrix"),
        ({"method": "pseudo"}, "Across devices"),
        ({"solver": object}, "built-in solver"),
    ],
)
def test_an_impossible_request_is_refused(change, message):
    given = {"X": np.ones((6, 1)), "y": np.arange(6), "group": np.arange(6) // 2} | change
    with pytest.raises(ValueError, match=message):
        distributed.fit_mixed("poisson", **given)


def test_the_coordinator_needs_an_address_and_a_port():
    with pytest.raises(ValueError, match="must be like"):
        distributed.initialize("127.0.0.1", 2, 0)
