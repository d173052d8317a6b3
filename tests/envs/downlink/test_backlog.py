"""A growing queue is noticed, and a settled one is left alone."""

import numpy as np
import pytest

from harq_gym.envs.downlink.backlog import backlog_growth

WARMUP = 500
COUNTED = 500


def single_server(load, links):
    """Each link's arrived and ended packets, in a queue that serves one packet in a slot."""
    arrivals = np.random.default_rng(0).poisson(load, (WARMUP + COUNTED, links))
    surplus = np.cumsum(arrivals - 1, axis=0)
    backlog = surplus - np.minimum(np.minimum.accumulate(surplus), 0)
    arrived = arrivals[WARMUP:].sum(axis=0)
    return arrived, arrived - (backlog[-1] - backlog[WARMUP - 1])


def growth_of_runs(load, links, runs):
    arrived, ended = np.reshape(single_server(load, links * runs), (2, runs, links))
    return np.array([backlog_growth(*run) for run in zip(arrived, ended, strict=True)])


@pytest.mark.parametrize(("load", "links"), [(1.25, 8), (1.05, 200)])
def test_growth_is_the_share_of_arrivals_that_the_server_cannot_take(load, links):
    growth = growth_of_runs(load, links, runs=20)
    assert growth == pytest.approx(1 - 1 / load, rel=0.25)


@pytest.mark.parametrize("load", [0.001, 0.5, 0.9])
@pytest.mark.parametrize("links", [2, 8, 32])
def test_a_settled_queue_seldom_seems_to_grow(load, links):
    assert np.mean(growth_of_runs(load, links, runs=200) > 0) <= 0.02


def test_means_for_a_slot_serve_as_totals_do():
    arrived, ended = single_server(1.25, links=32)
    growth = backlog_growth(arrived / COUNTED, ended / COUNTED)
    assert growth == pytest.approx(backlog_growth(arrived, ended))
