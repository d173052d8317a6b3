"""A keyword's declaration, and what follows from it."""

from dataclasses import dataclass, fields
from typing import Annotated

import pytest

from harq_gym.baselines.feedback import defaults
from harq_gym.core import values
from harq_gym.core.keywords import Derived, Keyword, declared, defaults_text, json_values, plain
from harq_gym.envs.downlink import settings as downlink
from harq_gym.envs.feedback import keywords as feedback
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.task import Task


@dataclass
class Cell:
    name: str
    users: Annotated[int, Keyword("Users.", values.integer(1, 8), default=1, by_id={"B/Big-v0": 8})]
    powers: Annotated[
        tuple | None, Keyword("Powers.", values.list_of(values.number(0), 2), Derived("the budget"))
    ]


CELL = declared(Cell)


def test_only_annotated_fields_are_keywords():
    assert list(CELL) == ["users", "powers"]


def test_a_default_depends_on_the_id():
    assert CELL["users"].default_on("B/Small-v0") == 1
    assert CELL["users"].default_on("B/Big-v0") == 8
    by_id = dict.fromkeys(["B/Small-v0", "B/Big-v0", "B/Other-v0"], CELL["users"])
    assert defaults_text(by_id) == "1; 8 on `Big-v0`"


def test_a_derived_default_is_none_to_code_and_words_to_a_reader():
    assert CELL["powers"].default_on("B/Big-v0") is None
    assert CELL["powers"].default_text("B/Big-v0") == "the budget"


def test_none_passes_only_where_it_is_the_default():
    assert CELL["powers"].check("powers", None) is None
    with pytest.raises(ValueError, match="users must be an integer from 1 to 8; got None"):
        CELL["users"].check("users", None)


def test_checked_values_go_back_to_json():
    powers = CELL["powers"].check("powers", range(2))
    assert powers == (0.0, 1.0)
    assert json_values(Cell("a", 2, powers), CELL) == {"users": 2, "powers": [0.0, 1.0]}
    assert json_values(Cell("a", 2, None), CELL) == {"users": 2, "powers": None}


@pytest.mark.parametrize(
    ("accepted", "text", "good", "bad"),
    [
        (values.number(0, 1), "0 to 1", 1, 1.5),
        (values.number(0, 1, above=True), "above 0, up to 1", 1, 0),
        (values.number(0, 1, below=True), "0 to below 1", 0, 1),
        (values.number(0), "0 or more", 0, -1),
        (values.number(0, above=True), "above 0", 1, 0),
        (values.integer(1, 2000), "1 to 2,000", 2000, 2001),
        (values.choice("a", "b", "c"), '"a", "b" or "c"', "c", "d"),
        (values.also(values.integer(1), "auto"), '1 or more, or "auto"', "auto", None),
        (values.list_of(values.integer(1), 2), "a list, each 1 or more", (1, 2), (1, 2, 3)),
    ],
)
def test_a_range_checks_what_it_says(accepted, text, good, bad):
    assert plain(accepted.text) == text
    assert accepted.check("depth", good) == good
    with pytest.raises(ValueError, match="depth must be"):
        accepted.check("depth", bad)


def test_every_typed_keyword_is_declared():
    assert list(feedback.KEYWORDS) == list(feedback.TaskSettings.__annotations__)
    undeclared = {field.name for field in fields(downlink.Settings)} - set(downlink.KEYWORDS)
    assert undeclared == {"env_id", "mcs_table", "user_caps"}


def test_a_task_keeps_every_feedback_keyword():
    kept = {field.name for field in (*fields(Task), *fields(Impairments))}
    in_the_codebook = {"levels", "powers", "ends"}
    assert set(feedback.KEYWORDS) - kept == in_the_codebook


def test_pythons_help_gives_each_meaning():
    assert "combining: The combining rule.\n" in defaults.make_task.__doc__
