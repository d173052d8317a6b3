"""Traffic for each user: its keywords, periodic and replayed arrivals, and files of those."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA, MIXED_CELL
from hypothesis import given, settings
from hypothesis import strategies as st

from harq_gym.agents import load
from harq_gym.baselines import tune
from harq_gym.baselines.downlink.bound import upper_bound
from harq_gym.benchmark import evaluate
from harq_gym.benchmark._sweeps.jobs import task_terms
from harq_gym.envs.downlink.keywords import make_task

CELL = "HarqGym/Scheduler-v0"
BURSTS = f"trace:{DATA}/logs/packets.csv"
COUNTS = [6, 0, 0, 0, 0, 1, 0, 0, 3, 0, 0, 0]


def played(slots=100, links=4, seed=0, **keywords):
    """The observations and each key of `info`, by slot, under random actions."""
    env = gym.make_vec(CELL, links, max_episode_steps=-1, **keywords)
    env.reset(seed=seed)
    env.action_space.seed(seed)
    steps = [env.step(env.action_space.sample()) for _ in range(slots)]
    infos = [info | {"observation": observation} for observation, *_, info in steps]
    return {key: np.array([info[key] for info in infos]) for key in infos[0]}


@pytest.fixture
def file_of(tmp_path):
    def file_of(text):
        (tmp_path / "packets.csv").write_text(text)
        return f"trace:{tmp_path}/packets.csv"

    return file_of


def test_equal_entries_play_as_one_value_does():
    one = {"arrivals": "poisson", "load": 1.5, "packet_size": 0.1, "deadline": 7}
    first = played(**one)
    second = played(**{name: [value] * 4 for name, value in one.items()})
    assert first.keys() == second.keys()
    assert all(np.array_equal(first[key], second[key]) for key in first)


@settings(max_examples=20)
@given(st.floats(0.01, 5), st.integers(0, 99))
def test_periodic_arrivals_are_never_a_whole_packet_off_their_load(load, seed):
    arrivals = played(300, seed=seed, arrivals="periodic", load=load)["arrivals"]
    assert abs(arrivals.cumsum(axis=0) - load * np.arange(1, 301)[:, None, None]).max() < 1


def test_each_user_of_each_link_has_a_random_phase():
    arrivals = played(8, links=500, arrivals="periodic", load=0.125)["arrivals"]
    phases = arrivals.argmax(axis=0)
    assert np.bincount(phases.ravel()) == pytest.approx([250] * 8, rel=0.25)
    assert np.mean(phases[:, 0] == phases[:, 1]) < 0.25


def test_a_trace_is_replayed_from_a_seeded_offset():
    arrivals = played(300, links=30, arrivals=BURSTS)["arrivals"]
    offsets = {tuple(np.resize(np.roll(COUNTS, start), 300)) for start in range(len(COUNTS))}
    assert set(map(tuple, arrivals.reshape(300, -1).T)) == offsets
    assert np.array_equal(arrivals, played(300, links=30, arrivals=BURSTS)["arrivals"])


def test_changing_one_users_traffic_leaves_the_others_arrivals_alone():
    poisson = played(users=2, load=0.4)["arrivals"]
    mixed = played(users=2, load=0.4, arrivals=["periodic", "poisson"])["arrivals"]
    assert np.array_equal(poisson[..., 1], mixed[..., 1])


def test_a_range_of_load_may_stand_beside_a_full_buffer():
    keywords = {"users": 2, "arrivals": ["periodic", "full"], "load": ["1..3", None]}
    loads = played(links=200, **keywords)["arrivals"].mean(axis=0)
    assert np.percentile(loads[:, 0], [0, 50, 100]) == pytest.approx([1, 2, 3], abs=0.25)
    assert not loads[:, 1].any()


def test_one_value_is_for_the_users_on_whom_it_has_an_effect():
    task = make_task(CELL, users=3, arrivals=["poisson", BURSTS, "full"], load=0.5)
    assert task.load == (0.5, None, None)
    assert task.packet_size == (0.25, 0.25, None)
    assert task.mean_loads == (0.5, np.mean(COUNTS), 0)


def test_a_full_buffer_is_shown_as_an_endless_queue():
    task = make_task(CELL, **MIXED_CELL)
    seen = task.observer.read(played(links=1, **MIXED_CELL)["observation"][:, 0])
    assert seen.ready[:, 2].all()
    assert seen.queue[:, 2].min() > 10**6
    assert set(seen.age[:, 2]) == {-1}


@pytest.mark.parametrize("more", [{}, {"arrivals": [BURSTS, "poisson", "full"], "load": 0.3}])
def test_the_keywords_are_json_and_give_the_task_again(more):
    task = make_task(CELL, **MIXED_CELL | more)
    assert make_task(CELL, **json.loads(json.dumps(task.kwargs()))) == task
    assert task.kwargs()["max_outage"] == MIXED_CELL["max_outage"]


def test_the_offered_load_bounds_only_a_cell_with_no_full_buffer():
    queues = make_task(CELL, users=2, load=[0.125, 0.5], packet_size=[2, 0.5])
    assert upper_bound(queues) == (0.5, "offered load")
    assert upper_bound(make_task(CELL, **MIXED_CELL))[1] == "capacity with full CSI"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        *(
            ({name: MIXED_CELL[name][:2]}, f"{name} must be one value, or one for each of 3 users")
            for name in ("arrivals", "load", "packet_size", "deadline", "max_outage")
        ),
        (
            {"load": [0.1, 0.1, 0.1]},
            "load has no effect with arrivals='full'; give None for user 2",
        ),
        ({"deadline": [8, 8, 8]}, "deadline has no effect with arrivals='full'"),
        ({"arrivals": [BURSTS, "poisson", "full"]}, "load has no effect with a trace of arrivals"),
        (
            {"packet_size": [0.5, None, None]},
            "user 1 has arrivals='poisson', and so needs a packet",
        ),
        ({"arrivals": ["periodic", None, "full"]}, "user 1 needs a value of arrivals"),
        ({"arrivals": ["periodc", "poisson", "full"]}, "Did you mean 'periodic'"),
        ({"packet_size": [0.5, 9, None]}, "packet_size must let the highest rate.*got 9"),
        ({"deadline": [8, 2001, None]}, "each of deadline must be an integer from 1 to 2,000"),
        ({"max_outage": [0, 0.1, None]}, "each of max_outage must be"),
    ],
)
def test_a_wrong_list_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        make_task(CELL, **MIXED_CELL | change)


def test_a_load_beside_nothing_but_traces_is_refused():
    with pytest.raises(ValueError, match="load has no effect with a trace of arrivals"):
        make_task(CELL, arrivals=BURSTS, load=1)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2\n0\n1\n", ""),
        ("time;Packets;bytes\n0;2;3000\n0,5;0;0\n1;1;1500\n", ""),
        ('{"arrivals": [2, 0, 1]}', ""),
        ("a,b\n9,2\n9,0\n9,1\n", ",column=b"),
        ("ue,packets\n1,2\n2,9\n1,0\n2,9\n1,1\n2,9\n", ",where=ue:1"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_every_form_of_file_gives_the_same_arrivals(file_of, text, options):
    task = make_task(CELL, arrivals=file_of(text) + options)
    assert task.arrivals.counts.tolist() == [2, 0, 1]
    assert make_task(CELL, **task.kwargs()) == task


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("packets\n1\n0.5\n", "line 3: 0.5 in column 'packets' is no whole number"),
        ("packets\n1\n-1\n", "no whole number"),
        ("slot,packets\n0,1\n1,\n2,1\n", "is a gap; write 0"),
        ("packets\n0\n0\n", "must have a mean above 0"),
        ("41695\n34147\n", "up to 1,000 packets a slot"),
        ("packets\n200000\n0\n", "is over 100,000 packets"),
        ("bytes\n100\n0\n", "does not hold numbers of packets"),
        ("41695,0.017\n34147,0.017\n", "cannot tell which column"),
        ("ue,packets\n1,2\n2,9\n1,0\n2,9\n", "more than one link"),
    ],
)
def test_a_file_that_holds_no_packets_by_slot_is_refused(file_of, text, cause):
    with pytest.raises(ValueError, match=cause):
        make_task(CELL, arrivals=file_of(text))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("slot,packets\n0,3\n1,1\n33,2\n", "uneven steps"),
        ("".join(f"{slot}\n" for slot in range(0, 300, 7)), "never fall"),
    ],
)
def test_a_list_of_events_is_questioned(file_of, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        make_task(CELL, arrivals=file_of(text))


def test_jobs_are_keyed_on_the_counts_and_not_on_the_file(file_of):
    first, second = (task_terms(make_task(CELL, arrivals=file_of(text))) for text in ("1\n", "2\n"))
    assert first != second


def test_a_rule_opens_after_its_arrivals_have_gone_and_plays_others(file_of, tmp_path):
    tune("round-robin", margin_db=0, arrivals=file_of("2\n0\n")).save(tmp_path / "rule.json")
    (tmp_path / "packets.csv").unlink()
    rule = load(tmp_path / "rule.json")
    run = {"slots": 1000, "warmup": 50}
    with pytest.raises(ValueError, match="are not at hand; pass them as arrivals"):
        evaluate(rule, **run)
    assert evaluate(rule, env_kwargs={"arrivals": BURSTS}, **run).throughput > 0
