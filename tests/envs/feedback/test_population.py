"""Many protocols in one pass."""

import numpy as np
import pytest
from helpers import PROTOCOL, play
from test_protocol_env import ACK_NACK, random_protocol

from harq_gym.baselines import make_task
from harq_gym.core import meter
from harq_gym.envs.feedback.population import Population


@pytest.mark.parametrize(
    "link", [{}, {"fading": "jakes:0.05", "feedback_error": 0.1, "blocklength": 32}]
)
def test_each_candidate_plays_as_it_would_alone(link):
    rng = np.random.default_rng(0)
    candidates = [random_protocol(rng, 3, 2) for _ in range(4)]
    symbols = rng.integers(2, size=40)
    population = Population(make_task(PROTOCOL, protocol=ACK_NACK, **link), candidates, 16, seed=0)
    together = [population.step(symbol) for symbol in symbols]
    for index, protocol in enumerate(candidates):
        alone = play(PROTOCOL, symbols, links=16, protocol=protocol, price=0, **link)
        for key in ("bits", "cost", "outage"):
            np.testing.assert_array_equal([info[key][index] for info in together], alone[key])


def test_candidates_must_have_one_shape():
    other = random_protocol(np.random.default_rng(0), 3, 2)
    with pytest.raises(ValueError, match="protocols must have one shape"):
        Population(make_task(PROTOCOL, protocol=ACK_NACK), [ACK_NACK, other], 1, seed=0)


def test_without_a_shared_state_it_shows_the_state_that_the_symbols_sent_lead_to():
    rng = np.random.default_rng(0)
    protocol = random_protocol(rng, 5, 2)
    task = make_task(PROTOCOL, protocol=protocol, price=0, feedback_error=0.5, shared_state=False)
    population, state = Population(task, [protocol], 16, seed=0), 0
    for symbol in rng.integers(2, size=20):
        population.step(symbol)
        state = protocol.next_states[state][symbol]
        assert np.all(population.state == state)


def test_a_benchmark_counts_the_slots_of_every_candidate():
    population = Population(make_task(PROTOCOL, protocol=ACK_NACK), [ACK_NACK] * 3, 16, seed=0)
    with meter.metered() as played:
        population.step(0)
        population.step(1)
        assert played().slots == 2 * 3 * 16
