"""The fading models against theory."""

import numpy as np
import pytest
from helpers import FEEDBACK, Script, play
from scipy import special, stats

from harq_gym.phy.fading import GaussMarkov, Jakes, Nakagami, Rayleigh, Rician, as_process


def draw(process, slots, links, seed=0):
    return process.start(np.random.default_rng(seed), links).draw(slots)


@pytest.mark.parametrize(
    ("process", "law"),
    [
        (Rayleigh(), stats.expon()),
        (Rician(0), stats.expon()),
        (Rician(3), stats.ncx2(2, 6, scale=1 / 8)),
        (Nakagami(2.5), stats.gamma(2.5, scale=0.4)),
        (GaussMarkov(0.95), stats.expon()),
        (Jakes(0.01), stats.expon()),
        (as_process(stats.uniform(0, 2)), stats.uniform(0, 2)),
    ],
)
def test_marginals_hold_from_the_first_slot(process, law):
    gains = draw(process, 150, 5000)
    assert stats.kstest(gains[0], law.cdf).pvalue > 0.001
    assert stats.kstest(gains[-1], law.cdf).pvalue > 0.001
    points = np.array([0.1, 1, 1.9])
    assert process.marginal.cdf(points) == pytest.approx(law.cdf(points))


@pytest.mark.parametrize(
    ("process", "correlation"),
    [
        (Rayleigh(), lambda lag: 0),
        (GaussMarkov(0.9), lambda lag: 0.9**lag),
        (Jakes(0.01), lambda lag: special.j0(2 * np.pi * 0.01 * lag)),
        (Jakes(0.1), lambda lag: special.j0(2 * np.pi * 0.1 * lag)),
    ],
)
def test_power_gains_correlate_as_the_square_of_the_complex_gain(process, correlation):
    centred = draw(process, 600, 2000) - 1
    for lag in (1, 2, 6, 20, 60):
        measured = np.mean(centred[lag:] * centred[:-lag]) / np.mean(centred**2)
        assert measured == pytest.approx(correlation(lag) ** 2, abs=0.015)
    assert abs(np.mean(centred[:, 1:] * centred[:, :-1])) < 0.02


@pytest.mark.parametrize("process", [GaussMarkov(0.9), Jakes(0.05)])
def test_a_stream_runs_on_across_draws(process):
    stream = process.start(np.random.default_rng(0), 4)
    pieces = np.concatenate([stream.draw(slots) for slots in (1, 200, 7)])
    assert pieces == pytest.approx(draw(process, 208, 4), abs=1e-6)


@pytest.mark.parametrize(
    "process",
    [
        Rayleigh(),
        Rician(3),
        Nakagami(0.5),
        GaussMarkov(0.9),
        Jakes(0.01),
        as_process(stats.gamma(2, scale=0.5)),
    ],
)
def test_a_spelling_gives_the_process_back(process):
    assert as_process(process.spelling) == process


def test_a_scipy_law_is_scaled_to_mean_one_with_a_warning():
    with pytest.warns(UserWarning, match="mean"):
        process = as_process(stats.lognorm(0.5, scale=3))
    assert draw(process, 100, 1000).mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("fading", "cause"),
    [
        ("rician", "wrong parameters"),
        ("rician:x", "not a number"),
        ("rician:-1", "k must"),
        ("gauss-markov:1.5", "rho must"),
        ("jakes:nan", "doppler must"),
        ("scipy:nope", "no continuous distribution"),
        (stats.norm(1, 1), "negative"),
        (3, "fading must be"),
    ],
)
def test_bad_fading_is_named(fading, cause):
    with pytest.raises(ValueError, match=cause):
        as_process(fading)


def test_a_users_process_is_played_and_checked():
    assert play(FEEDBACK, [0] * 3, 1, fading=Script([0.5, 1.5]))["gain"].ravel().tolist() == [
        0.5,
        1.5,
        0.5,
    ]
    with pytest.raises(ValueError, match="fading must draw finite, non-negative gains"):
        play(FEEDBACK, [0], 1, fading=Script([1, -1]))
