"""A released id's seeded runs and stored keywords never change. Changed dynamics need a new id."""

import json

import pytest
from recorded_runs import CASES, FILE, FORMS, play, stored_kwargs

from harq_gym.core.lookup import family_of

RECORDED = json.loads(FILE.read_text())
#: Processors round differently, which moves a sum by less. One changed bin or packet moves it more.
ROUNDING = 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_seed_gives_the_recorded_runs(case):
    recorded = RECORDED[case]
    for form in FORMS:
        played = play(recorded["env_id"], recorded["kwargs"], form)
        assert played == pytest.approx(recorded[form], abs=ROUNDING), form


@pytest.mark.parametrize("case", CASES)
def test_keywords_are_stored_as_they_were(case):
    env_id = RECORDED[case]["env_id"]
    recorded = RECORDED[case]["kwargs"]
    assert json.dumps(stored_kwargs(env_id, recorded)) == json.dumps(recorded)

    fresh = stored_kwargs(env_id, CASES[case][1])
    assert list(fresh) == list(recorded)
    for name in recorded.keys() - set(family_of(env_id).derived_keywords):
        assert json.dumps(fresh[name]) == json.dumps(recorded[name]), name
