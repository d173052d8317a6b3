"""The link against a plain statement of its physics."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTINUOUS, FEEDBACK, IDS, POWER, Script, play, random_actions
from hypothesis import given
from hypothesis import strategies as st

from harq_gym.baselines import make_task
from harq_gym.core.backends import Batch

RULES = ("alo", "rtd", "inr")


def information(combining, snrs):
    if combining == "inr":
        return sum(math.log2(1 + snr) for snr in snrs)
    return math.log2(1 + (sum(snrs) if combining == "rtd" else max(snrs)))


@st.composite
def links(draw):
    attempts, levels = draw(st.integers(1, 4)), draw(st.integers(1, 3))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    powers = rng.exponential(5, (attempts, levels)) * (rng.random((attempts, levels)) < 0.8)
    ends = rng.random((attempts, levels)) < 0.4
    ends[-1] = True
    kwargs = {
        "combining": draw(st.sampled_from(RULES)),
        "rate": rng.uniform(0.2, 4),
        "powers": powers,
        "price": rng.uniform(0, 1),
        "outage_penalty": draw(st.sampled_from([0, 2.5])),
        "snr_db": 3,
    }
    return kwargs, ends, rng.integers(levels, size=60)


@pytest.mark.slow
@given(links(), st.sampled_from([FEEDBACK, POWER]))
def test_each_slot_follows_the_physics(link, env_id):
    kwargs, ends, actions = link
    env = gym.make(env_id, **kwargs, **({"ends": ends} if env_id == FEEDBACK else {}))
    env.reset(seed=1)
    snrs, paid = [], False
    for action in actions:
        _, reward, terminated, _, info = env.step(action)
        attempt = len(snrs)
        power = kwargs["powers"][attempt, action]
        snrs.append(info["gain"] * power)
        decoded = information(kwargs["combining"], snrs) >= kwargs["rate"]
        bits = kwargs["rate"] * (decoded and not paid)
        done = ends[attempt, action] if env_id == FEEDBACK else decoded or len(snrs) == len(ends)
        outage = done and not decoded
        assert info == {
            "cost": power,
            "bits": bits,
            "gain": info["gain"],
            "attempt": attempt,
            "packet_done": done,
            "outage": outage,
        }
        charges = kwargs["price"] * (power - 10**0.3) + kwargs["outage_penalty"] * outage
        assert reward == pytest.approx(bits - charges)
        assert not terminated
        snrs, paid = ([], False) if done else (snrs, decoded)


@pytest.mark.parametrize(("action", "power"), [(-1, 0), (0, 2), (1, 8)])
def test_a_continuous_action_sets_the_amplitude(action, power):
    env = gym.make(CONTINUOUS, peak_power=8, rate=1, price=0, fading=Script([0.6]))
    env.reset(seed=0)
    info = env.step(np.float32([action]))[4]
    assert (info["cost"], info["bits"]) == (power, power * 0.6 >= 1)


@pytest.mark.slow
@pytest.mark.parametrize("links", [3, 200])
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize(
    "kwargs",
    [
        {"combining": "alo"},
        {"combining": "rtd", "observation": "discrete"},
        {"max_attempts": 3, "history": 2, "csi_delay": 1, "pilot_fraction": 0.1},
        {"fading_bins": None, "info_bins": None, "modulation": "16qam", "outage_penalty": 1},
    ],
)
def test_scalar_and_batched_links_agree_on_the_same_gains(env_id, kwargs, links):
    fading = Script(np.random.default_rng(0).exponential(size=400))
    kwargs = {**kwargs, "fading": fading, "price": 0.1}
    single, batch = gym.make(env_id, **kwargs), gym.make_vec(env_id, links, **kwargs)
    assert np.array_equal(single.reset(seed=0)[0], batch.reset(seed=0)[0][-1])
    for action in random_actions(single.action_space, 300):
        one, many = single.step(action), batch.step(np.array([action] * links))
        assert np.array_equal(one[0], many[0][-1])
        assert one[1] == many[1][-1]
        assert one[4] == {key: many[4][key][-1] for key in one[4]}


@pytest.mark.parametrize("env_id", IDS)
def test_one_link_and_a_batch_of_one_draw_alike(env_id):
    kwargs = {"csi_error": 0.1, "feedback_error": 0.2, "blocklength": 50, "fading": "jakes:0.05"}
    single, batch = gym.make(env_id, **kwargs), gym.make_vec(env_id, 1, **kwargs)
    single.reset(seed=5)
    batch.reset(seed=5)
    for action in random_actions(single.action_space, 300):
        one, many = single.step(action), batch.step(np.array([action]))
        assert (one[0].tolist(), one[1]) == (many[0][0].tolist(), many[1][0])


def test_gains_depend_on_neither_actions_nor_options():
    gains = play(POWER, [0] * 40, links=5)["gain"]
    options = {"csi_error": 0.2, "feedback_error": 0.1, "blocklength": 99}
    assert np.array_equal(gains, play(POWER, [5, 31] * 20, links=5)["gain"])
    assert np.array_equal(gains, play(FEEDBACK, [1] * 40, links=5, **options)["gain"])


@pytest.mark.parametrize("snr_db", [-25, 10, 25])
def test_the_bin_tells_exactly_whether_a_level_decodes(snr_db):
    task = make_task(POWER, snr_db=snr_db, max_attempts=1, levels=8, observation="discrete")
    lower_edges = np.append(0, task.observer.fading_edges)
    for level, threshold in enumerate(task.codebook.thresholds(task.rate)[0][1:], 1):
        gains = [np.nextafter(threshold, 0), threshold, np.nextafter(threshold, np.inf)]
        kwargs = {**task.kwargs(), "fading": Script(gains)}
        for links in (1, 200):
            slots = play(POWER, [level] * 3, links, **kwargs)
            promised = lower_edges[slots["seen"][:, 0, 1]] >= threshold
            assert promised.tolist() == (slots["bits"][:, 0] > 0).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("combining", "scaled", "progress"),
    [("alo", 0.5, 0), ("rtd", 0.75, 1 / 3), ("inr", 1.5, 1 / 2)],
)
def test_the_observation_shows_the_scaled_gain_and_the_progress(combining, scaled, progress):
    link = {"rate": 2, "powers": [1], "price": 0, "fading_bins": None, "info_bins": None}
    seen = play(FEEDBACK, [0, 0], 1, combining=combining, fading=Script([1, 0.5]), **link)["seen"]
    assert seen[:, 0] == pytest.approx(
        np.array([[0, 0.5, 0], [1, scaled / (1 + scaled), progress]])
    )


def test_a_decoded_packet_has_its_own_bin_and_pays_once():
    link = {"rate": 1, "powers": [1, 1], "max_attempts": 3, "observation": "discrete", "price": 0}
    slots = play(FEEDBACK, [0, 0, 0], 1, fading=Script([1 - 1e-9, 5, 5]), **link)
    assert slots["seen"][:, 0, 2].tolist() == [0, 14, 15]
    assert slots["bits"][:, 0].tolist() == [0, 1, 0]


@given(st.lists(st.floats(1e-100, 1e30), min_size=1, max_size=30, unique=True))
def test_the_fast_quantizer_is_a_search(edges):
    edges = np.sort(edges)
    values = np.concatenate([edges, np.nextafter(edges, 0), edges * 1.01, [0, 1e-200, 1e230]])
    index, show = Batch(200).quantizer(edges, np.arange(len(edges) + 1))
    assert np.array_equal(show[index(values)], edges.searchsorted(values, "right"))
