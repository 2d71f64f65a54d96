"""Small updates must not each add the noise of a fresh sample."""

import pytest
import torch

import flagtorch
from experiments.cases import randn
from flagtorch.stage import calibration
from flagtorch.stage.plan import Settings
from tests.helpers import assert_moments, location_model

DRAWS, STAGES, NOISE = 2000, 60, 40.0


def check_relay():
    """The exact update of the first draws' own moments, within the noise of the first stages."""
    x, y = randn(DRAWS, 3), NOISE * randn(STAGES, 3)
    result = flagtorch.Reservoir.from_draws({"x": x})
    for row in y:
        data = {"y": row, "noise": NOISE}
        result = flagtorch.update(result, location_model, data, num_draws=DRAWS, seed=0)
        if len(result.history) == Settings().long_relay:
            x = result["x"].double()
    later = y[Settings().long_relay :] / NOISE**2
    precision = x.T.cov().inverse()
    covariance = (precision + len(later) / NOISE**2 * torch.eye(3)).inverse()
    mean = covariance @ (precision @ x.mean(0) + later.sum(0))
    assert_moments(result["x"], mean, covariance.diag(), 9 * DRAWS)
    return result


@pytest.mark.slow
def test_sixty_small_updates_add_less_noise_than_one_sample():
    result = check_relay()
    assert "calibrated" in result.report.settings and result.report.verdict == "ok"
    assert result.weights is None and result.log_density is None


@pytest.mark.slow
def test_that_fails_without_calibration(monkeypatch):
    monkeypatch.setattr(calibration, "calibrated", lambda points, *_: torch.arange(len(points)))
    with pytest.raises(AssertionError, match="standard errors"):
        check_relay()
