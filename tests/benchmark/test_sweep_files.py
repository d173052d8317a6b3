"""Reading sweeps, and telling their jobs apart."""

import numpy as np
import pytest

from harq_gym.benchmark._sweeps.jobs import jobs_of
from harq_gym.benchmark._sweeps.sweep import load_sweep

BASE = 'algorithms = ["tabular"]\nseeds = 1\n'


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "sweep.toml").write_text(text, encoding)
        return load_sweep(tmp_path / "sweep.toml")

    return read


def keys(sweep):
    return {job.key for job in jobs_of(sweep)}


def test_lists_are_axes_and_tables_are_values(read):
    sweep = read(
        'algorithms = ["ppo"]\nsnr_db = [0, 5]\nrate = 1\n'
        "[[tasks]]\npowers = [[0, 2], [1, 3]]\n"
        "[[tasks]]\nsnr_db = 3\npowers = [[[0, 2]], [[1, 3]]]\n"
        'fading_bins = "none"\nalgorithms = "dqn"'
    )
    found = [
        (c.task.snr_db, c.task.max_attempts, c.task.fading_bins, c.algorithms[0].name)
        for c in sweep.cases
    ]
    assert found == [(0, 2, 64, "ppo"), (5, 2, 64, "ppo"), *[(3, 1, None, "dqn")] * 2]
    assert (sweep.name, sweep.seeds) == ("sweep", (0, 1, 2, 3, 4))


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [2, range(2), (0, 1), np.arange(2), np.int64(2)])
def test_seeds_may_be_a_count_or_any_sequence(seeds):
    assert load_sweep("quick", {"seeds": seeds}).seeds == (0, 1)


def test_a_label_stands_for_what_does_not_vary(read):
    sweep = read(BASE + 'label = "mine"\nrate = 1\nsnr_db = [0, 5]')
    assert [case.label() for case in sweep.cases] == ["mine, snr_db=0", "mine, snr_db=5"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_changes_nothing(read, encoding):
    assert read(BASE, encoding) == read(BASE)


@pytest.mark.slow
def test_the_quick_suite_is_part_of_the_core_suite():
    assert keys(load_sweep("quick")) < keys(load_sweep("core"))


def test_each_version_of_the_scenarios_can_be_run():
    first, second = load_sweep("scenarios-v1"), load_sweep("scenarios")
    assert (first.name, first.version, len(keys(first))) == ("scenarios", 1, 60)
    assert (second.name, second.version) == ("scenarios", 2)
    assert [case.task for case in second.cases] == [case.task for case in first.cases]


def test_an_algorithm_of_a_suite_sits_out_the_tasks_that_it_cannot_play():
    sweep = load_sweep("hard", {"algorithms": ["sb3-dqn"], "total_slots": 10_000})
    assert [case.task.actions.discrete for case in sweep.cases] == [True] * 6


@pytest.mark.parametrize(
    "change",
    [
        "snr_db = 10.000001",
        "rate = 3.8",
        "price = 1",
        "csi_delay = 1",
        "version = 2",
        "deterministic = false",
        "evaluation_slots = 999",
        "[settings.tabular]\nmemory = 0.9",
    ],
)
def test_a_changed_setting_makes_a_new_job(read, change):
    assert not keys(read(BASE)) & keys(read(BASE + change))


def test_another_spelling_of_a_task_is_the_same_job(read):
    assert keys(read(BASE)) == keys(read(BASE + 'name = "x"\nsnr_db = 10\ncombining = "ir"'))


def test_changed_code_or_data_makes_a_new_job(read, tmp_path):
    text = f'algorithms = ["own.learn:go"]\nfading = "trace:{tmp_path}/t.npy"'
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "learn.py").write_text("def go(*args):\n    from . import part")
    found = []
    for code, gains in (("a = 1", [1, 2]), ("a = 2", [1, 2]), ("a = 2", [1, 3]), ("a = 2", [1, 3])):
        (tmp_path / "own" / "part.py").write_text(code)
        np.save(tmp_path / "t.npy", gains * 4)
        found.append(frozenset(keys(read(text))))
    assert len(set(found)) == 3


@pytest.mark.parametrize("place", ["user/site-packages", "target"])
def test_libraries_are_not_shipped_wherever_they_are_installed(read, tmp_path, monkeypatch, place):
    libraries = tmp_path / place
    (libraries / "library-1.dist-info").mkdir(parents=True)
    (libraries / "library-1.dist-info" / "RECORD").write_text("library.py,,")
    (libraries / "library.py").touch()
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "part.py").touch()
    (tmp_path / "own.py").write_text("import numpy\ndef go(*args):\n    import library, part")
    monkeypatch.syspath_prepend(libraries)
    monkeypatch.syspath_prepend(tmp_path / "mine")
    (algorithm,) = read('algorithms = "own:go"').cases[0].algorithms
    assert set(algorithm.code.sources) == {"own", "part"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BASE + "snr_bd = 3", "Did you mean 'snr_db'"),
        (BASE + "[[tasks]]\nlevel = 3", "Did you mean 'levels'"),
        (BASE + "[[task]]\nlevels = 3", "Did you mean 'tasks'"),
        (BASE + "[settings.tabular]\nslot = 3", "Did you mean 'slots'"),
        (BASE + "[settings.tabulr]\nslots = 3", "Did you mean 'tabular'"),
        (BASE + "[settings]\nslots = 3", "one table for each algorithm"),
        (BASE + "snr_db = []", "snr_db must have at least one value"),
        (BASE + "snr_db = [0, 0]", "listed twice"),
        (BASE + "snr_db = [10, 10.0]", "listed twice"),
        (BASE + "snr_db = [0, 99]", "in Feedback-v0, snr_db=99: snr_db must"),
        ('algorithms = "sb3-dqn"\nenv_id = "PowerContinuous-v0"', "needs discrete actions"),
        (BASE + "format_version = 5", "newer than this release"),
        (BASE + "snr_db = ", "not valid TOML"),
        ("", "algorithms must name at least one"),
        ('algorithms = ["ppo"]\nseeds = [1, 1]', "no repeats"),
        ('algorithms = ["ppo", "dqn"]\nseeds = 100000', "may have 100,000 jobs"),
        ('algorithms = ["tabulr"]', "Did you mean 'tabular'"),
        ('algorithms = ["nowhere:go"]', "cannot load nowhere:go: ModuleNotFoundError"),
        ('algorithms = ["math:pi"]', "must be a function"),
        ('algorithms = ["optimal"]\ncsi_error = 0.1', "optimal cannot solve"),
        ('algorithms = ["retuned"]\ntotal_slots = 9999', "cannot keep to total_slots"),
        ('algorithms = ["math:gcd"]\ntotal_slots = 9999', "must take the keyword total_slots"),
        ('algorithms = "cqi"\nenv_id = "Power-v0"\nlevels = 2', "cqi has no free ACK"),
        ('algorithms = "cqi"\nrate = 1\nbler = [[0, 0.1]]', "bler"),
        (BASE + 'references = ["ola"]', "unknown reference"),
        (BASE + 'may_choose = "rate"', "may_choose must be"),
        (BASE + "total_slots = 0", "total_slots must"),
        (BASE + 'deterministic = "no"', "deterministic must be true or false"),
        (BASE + "label = 3", "label must be text"),
    ],
)
def test_mistakes_are_named(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


CELL = 'algorithms = ["round-robin"]\nenv_id = "Scheduler-v0"\nusers = 2\n'
MIXED = 'arrivals = ["periodic", "full"]\nload = [0.5, "none"]\nmax_outage = [0.01, "none"]\n'


@pytest.mark.parametrize("version", [1, 4])
def test_lists_by_user_are_one_task(read, version):
    (case,) = read(f"format_version = {version}\n{CELL}{MIXED}").cases
    assert case.task.arrivals == ("periodic", "full")
    assert case.task.caps == {0: 0.01}


def test_a_list_that_was_an_axis_stays_one_in_an_older_file(read):
    def loads(version, load):
        cases = read(f"format_version = {version}\n{CELL}load = {load}").cases
        return [case.task.load for case in cases]

    with pytest.warns(UserWarning, match="load is an axis.*set format_version = 4"):
        assert loads(3, [1, 2]) == [(1, 1), (2, 2)]
    assert loads(3, [1, 2, 3]) == [(1, 1), (2, 2), (3, 3)]
    assert loads(4, [1, 2]) == [(1, 2)]
    assert loads(4, [[1, 2], [3, 4]]) == [(1, 2), (3, 4)]
    with pytest.raises(ValueError, match="one for each of 2 users; got 3"):
        loads(4, [1, 2, 3])
