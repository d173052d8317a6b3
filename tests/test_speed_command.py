"""``harq-gym speed``."""


def test_speed_measures_every_path(run, monkeypatch):
    from harq_gym.benchmark import speed

    monkeypatch.setattr(speed, "_race", lambda ours, theirs, seconds: (ours(), theirs(), 1.2))
    monkeypatch.setattr(speed, "timings", lambda: [speed.Timing("solve", 3, 2)])
    status, output, _ = run("speed")
    assert (status, output.count("CartPole"), output.count("missed")) == (0, 6, 7)
