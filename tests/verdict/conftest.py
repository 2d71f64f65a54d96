import pytest

import flagtorch
from flagtorch import VerdictWarning
from tests.helpers import location_model, tensor


@pytest.fixture(scope="package")
def spoilt():
    """A relay whose second holder lies far beyond the first one's draws."""
    near, far = {"y": tensor([0, 0]), "noise": 1.0}, {"y": tensor([9, 9]), "noise": 0.5}
    first = flagtorch.fit(location_model, near, holder="a", num_draws=500, seed=0)
    with pytest.warns(VerdictWarning):
        second = flagtorch.update(first, location_model, far, holder='b, "c&d"', seed=0)
    assert second.report.verdict == "unreliable"
    return second
