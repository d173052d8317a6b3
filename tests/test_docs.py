"""Every snippet in the README and the docs, and every example, with less training and fewer jobs.

A page's snippets run in order in one folder. A block with a title is saved as that file.
Commands that install something, or need what those install, are not run here.
"""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from helpers import BRIEF, DATA

from harq_gym.agents import settings
from harq_gym.benchmark import evaluation, pairing, read_results, runner, speed
from harq_gym.benchmark.evaluation import Run
from harq_gym.core.lookup import families

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
PAGES_WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))]
NUMBER = re.compile(r"-?\d+\.\d+")
SEARCH = "--effort 0.001 --evaluation-slots 3200"
#: Added to a command, or put in place of a part of it, to make it quick.
SHORTER = {
    "compare": f"{SEARCH} --slots 4096 -j 1",
    "discover": SEARCH,
    "tune": SEARCH,
    "doppler": f"{SEARCH} --scheme ack-nack --doppler 0.01 -j 1",
    "load": f"{SEARCH} --load 0.5 --slots 4096 -j 1",
    "ranges": f"{SEARCH} --seeds 1 --scheme inner-loop --set gain_db=0 -j 1",
    "outage-cap": "--max-outage 0.1",
    "shipped": "-q -j 1",
    "reproduce": "--snr-db 0 --snr-db 5",
}
SMALLER = {
    "shipped hard": "shipped quick",
    "--check 8": "--check 1",
    "benchmark hard": "benchmark quick --no-shipped",
}
#: `make test-installs` installs the package, and `make test-integrations` runs RL Zoo's commands.
NEED_AN_INSTALL = ("python3 -m venv ", "source .venv/", "pip install ", "python -m rl_zoo3.")


@pytest.fixture(autouse=True)
def _a_quick_session(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("drive.csv", np.random.default_rng(0).normal(10, 5, 500), header="SNR")
    resolve_defaults, all_jobs = settings._defaults, runner.jobs_of
    brief = {**BRIEF, "calibration_slots": 5000, "slots": 4096, "links": 64}
    for family in families():
        monkeypatch.setattr(type(family), "evaluation_slots", lambda *_: 20_000)
    monkeypatch.setattr(settings, "_defaults", lambda *a: {**resolve_defaults(*a), **brief})
    monkeypatch.setattr(runner, "jobs_of", lambda sweep: all_jobs(sweep)[:1])
    monkeypatch.setattr(speed, "_race", lambda ours, theirs, seconds: (1, 1, 1))
    monkeypatch.setattr(speed, "timings", list)


def run_command(line, run):
    for large, small in SMALLER.items():
        line = line.replace(large, small)
    words = shlex.split(line, comments=True)
    if words[0] == "harq-gym":
        shorter = SHORTER.get(words[1], "").split()
        if words[1] == "compare" and "--scheme" not in words:
            shorter += [
                "--scheme",
                "none" if re.search("Link|Deadline|Scheduler|Power", line) else "ack-nack",
            ]
        status, _, errors = run(*words[1:], *shorter)
        assert status == 0, f"{line}: {errors}"
    elif words[0] == "make":
        if shutil.which("make"):
            subprocess.run([*words, "--dry-run", "-C", ROOT], check=True, capture_output=True)
    else:
        program, *arguments = words[1:] if words[0] == "time" else words
        assert program == "python", f"nothing runs {line}"
        subprocess.run([sys.executable, *arguments], check=True)


def run_snippet(code, name, session):
    """Run it, and hold each ``print`` to the numbers in a comment beside it."""
    lines = code.splitlines()
    for statement in ast.parse(code).body:
        comment = "".join(
            line.partition("  # ")[2] for line in lines[statement.lineno - 1 : statement.end_lineno]
        )
        claims, printed = NUMBER.findall(comment), []
        session["print"] = (
            (lambda *values, printed=printed: printed.extend(values)) if claims else print
        )
        exec(compile(ast.Module([statement], []), name, "exec"), session)
        assert len(printed) == len(claims), f"nothing prints the values in: {comment}"
        for value, claim in zip(printed, claims, strict=True):
            assert f"{value:.{len(claim.partition('.')[2])}f}" == claim


@pytest.mark.parametrize(
    "code", ["print(2.71)  # 2.708", "print((2.708, 1))  # 2.708", "x = 1  # 1.0"]
)
def test_a_wrong_value_in_a_comment_is_noticed(code):
    with pytest.raises((AssertionError, TypeError)):
        run_snippet(code, "page", {})


@pytest.mark.slow
def test_the_tables_of_results_are_the_shipped_ones():
    filled = runpy.run_path(str(ROOT / "docs" / "results_tables.py"))["filled"]
    pages = [page.read_text("utf-8") for page in PAGES if "<!-- end -->" in page.read_text("utf-8")]
    assert pages
    for page in pages:  # The references are solved anew, and their last digit may differ.
        fresh = filled(page)
        assert NUMBER.sub("", fresh) == NUMBER.sub("", page)
        values = [list(map(float, NUMBER.findall(text))) for text in (fresh, page)]
        assert values[0] == pytest.approx(values[1], abs=0.0011)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.name)
def test_a_pages_snippets_run(page, run):
    session = types.ModuleType("snippets")
    for language, title, code in BLOCK.findall(page.read_text("utf-8")):
        if title:
            Path(title).write_text(code)
        elif language == "python":
            code = re.sub(r"effort=[\d.]+,? ?", "", code).replace("1_000_000", "20_000")
            code = re.sub(r"\b(tune\([^,]+, |discover\()", r"\1effort=0.001, ", code)
            run_snippet(code, page.name, vars(session))
        else:
            assert language == "sh"
            for line in code.replace("\\\n", " ").splitlines():
                if not line.startswith(NEED_AN_INSTALL):
                    run_command(line, run)


def test_no_block_is_fenced_in_a_way_that_hides_it_from_these_tests():
    assert [page.name for page in PAGES if "```" in BLOCK.sub("", page.read_text("utf-8"))] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text("utf-8"))
    for link in re.findall(r'(?:\]\(|src=")(?!https:)([^)"]+)', text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ], link


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments", "printed"),
    [
        ("watch_the_protocol.py", [], r"delivered.*2\.\d+ bits over 1000 slots, against 2\.078"),
        ("own_rule.py", ["0.001"], r"effort 0\.001.*Backlog loses \d.*holds BacklogPredictor\("),
        (
            "video_traffic.py",
            [str(DATA / "logs" / "frames.csv")],
            r"video gets [12]\d\.\d Mbit.*take 5 ms",
        ),
        ("measured_trace.py", [], r"[12]\.\d+ bits: the paper's rule.*bits: learned"),
        ("measured_trace.py", ["drive.csv"], r"[12]\.\d+ bits: the paper's rule.*bits: learned"),
    ],
)
def test_an_example_runs(name, arguments, printed, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert re.search(printed, capsys.readouterr().out, re.DOTALL)


@pytest.mark.slow
def test_a_run_is_scored_on_logs_beside_the_rules(run, capsys, monkeypatch):
    assert run("train", "LinkAdaptation", "--set", "gain_db=-9..9", "--out", "run")[0] == 0
    for module in (evaluation, pairing):
        monkeypatch.setattr(module, "checked_run", lambda *_: Run(1, 2000, 20, 0.95, warmup=10))
    monkeypatch.setattr(sys, "argv", ["measured_cell.py", "run", "drive.csv", "--effort", "0.001"])
    runpy.run_path(str(ROOT / "examples" / "measured_cell.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(
        r"olla, tuned here: [12]\.\d+ bits.*the policy: [012]\.\d+", printed, re.DOTALL
    )


@pytest.mark.slow
def test_the_single_file_learner_nears_the_optimum_within_its_budget(run):
    assert run("benchmark", ROOT / "examples" / "q_learning.toml")[0] == 0
    (result,) = read_results("results/q_learning").runs
    assert result["algorithm"] == "q_learning:learn"
    # Seeds score 0.989 to 0.997. With a fixed price it scores 0.957, and with the wrong sign 0.
    assert result["score"] > 0.975
    # Seeds spend 9.80 to 9.99. With a fixed price it spends 10.66.
    assert result["power"] < 10.35


@pytest.mark.slow
def test_the_example_sweep_scores_its_own_learner(run):
    assert run("benchmark", ROOT / "examples" / "sweep.toml")[0] == 0
    (result,) = read_results("results/sweep").runs
    assert result["algorithm"] == "own_learner:myopic"
    assert 0.8 < result["score"] < 1.01
