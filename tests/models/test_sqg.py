"""SQG turbulence, against closed forms."""

import numpy as np
import pytest
from support import KEY

import jaxmfenkf as mf
from jaxmfenkf.models.sqg import _Waves

WAVE = 2 * np.pi * np.arange(16) / 16


def test_the_jet_has_the_stated_speed_from_lid_to_lid():
    waves = _Waves(16, np.dtype(float))
    theta = np.fft.rfft2(20 * waves.jet)
    psi = waves.from_own * theta + waves.from_other * theta[::-1]
    metres_a_second = np.fft.irfft2(-1j * waves.along_y * psi) / 3.6
    np.testing.assert_allclose(
        np.abs(metres_a_second[1] - metres_a_second[0])[:, 0], 20 * np.abs(np.sin(WAVE)), atol=1e-9
    )


def test_one_wave_only_decays_by_the_relaxation_and_the_diffusion():
    state = np.broadcast_to(np.cos(6 * WAVE), (2, 16, 16))
    found = mf.models.SQG(16, jet=0.0).advance(state, 24.0)
    np.testing.assert_allclose(found, np.exp(-24 / 240 - 24 / 12 * (6 / 8) ** 8) * state, atol=1e-7)


def test_advection_is_the_jacobian_and_keeps_each_lids_variance():
    waves = _Waves(16, np.dtype(float))
    theta = np.fft.rfft2(np.random.default_rng(0).normal(size=(2, 16, 16))) * waves.kept
    change = np.fft.irfft2(waves.advection(theta))
    np.testing.assert_allclose(np.sum(change * np.fft.irfft2(theta), axis=(1, 2)), 0, atol=1e-10)

    theta *= (np.abs(np.fft.fftfreq(16, 1 / 16)) < 4)[:, None] & (np.arange(9) < 4)
    psi = waves.from_own * theta + waves.from_other * theta[::-1]
    psi_x, psi_y, theta_x, theta_y = (
        np.fft.irfft2(1j * k * x) for x in (psi, theta) for k in (waves.along_x, waves.along_y)
    )
    np.testing.assert_allclose(np.fft.irfft2(waves.advection(theta)), psi_x * theta_y - psi_y * theta_x, atol=1e-10)


@pytest.mark.slow
def test_a_filter_holds_a_small_version_of_the_preset():
    problem = mf.presets.sqg(size=32, cycles=120, spinup=60)
    result = mf.assimilate(mf.EnKF(members=30, update="deterministic", localization=3.0, inflation=1.02), problem, KEY)
    assert result.rmse < 0.25 * problem.truth.std()
