"""The command line's help says what each id really takes."""

import re

import pytest

from harq_gym import SCENARIOS
from harq_gym.core.lookup import family_of, find_task, native_ids
from harq_gym.envs.downlink.ids import ENV_IDS as DOWNLINK_IDS
from harq_gym.envs.feedback.ids import FEEDBACK
from harq_gym.envs.feedback.keywords import LinkSettings

LINK_IDS = (FEEDBACK, *SCENARIOS)
IDS = {
    "train": native_ids(),
    "compare": (*LINK_IDS, *DOWNLINK_IDS),
    "tune": (*LINK_IDS, *DOWNLINK_IDS),
    "discover": LINK_IDS,
    "outage-cap": (FEEDBACK,),
}
LINK = tuple(LinkSettings.__annotations__)
TASK = family_of(FEEDBACK).keywords
DOWNLINK = family_of(DOWNLINK_IDS[0]).keywords


@pytest.fixture
def help_of(run):
    """An option's help with no spaces, since a terminal may break a line anywhere."""

    def help_of(command, option):
        entries = re.split(r"\n  (?=-)", run(command, "--help")[1])
        (entry,) = [entry for entry in entries if entry.startswith(f"{option} ")]
        return "".join(entry.split())

    return help_of


@pytest.mark.parametrize("command", IDS)
@pytest.mark.parametrize("name", ["fading", "snr_db", "max_attempts", "combining"])
def test_an_option_gives_the_default_of_every_id(help_of, command, name):
    text = help_of(command, f"--{name.replace('_', '-')}")
    usual, *exceptions = re.search(r"\[default:(.*)\]", text)[1].split(";")
    stated = {}
    for exception in exceptions:
        default, ids = re.fullmatch(r"(.*?)on([A-Z].*)", exception).groups()
        stated |= {f"HarqGym/{short}": default for short in ids.split(",")}

    assert set(stated) <= set(IDS[command])
    for env_id in IDS[command]:
        actual = str(find_task(env_id).kwargs()[name]).removesuffix(".0")
        assert stated.get(env_id, usual) == actual, env_id


def test_evaluate_keeps_the_policys_own_fading(help_of):
    assert "[default:thepolicy'sown" in help_of("evaluate", "--fading")


@pytest.mark.parametrize(
    ("command", "keys"),
    [
        ("train", {"feedback": TASK, "downlink": DOWNLINK}),
        ("evaluate", {"feedback": TASK, "downlink": DOWNLINK}),
        ("compare", {"feedback": LINK, "downlink": DOWNLINK}),
        ("tune", {"feedback": LINK, "downlink": DOWNLINK}),
        ("discover", {"feedback": LINK}),
        ("doppler", {"feedback": LINK}),
        ("load", {"downlink": DOWNLINK}),
    ],
)
def test_set_lists_the_keys_of_each_family_that_a_command_takes(help_of, command, keys):
    listed = re.findall(r"Keysofthe(\w+)ids:([\w,]+)\.", help_of(command, "--set"))
    assert {family: tuple(names.split(",")) for family, names in listed} == keys
