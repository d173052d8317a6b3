"""Options for the keywords of ``gym.make``, with help that is written from their declarations."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from typer import Option

from harq_gym.core.keywords import Keyword, defaults_text, plain
from harq_gym.core.values import FLAG
from harq_gym.envs.downlink.ids import ENV_IDS as DOWNLINK_IDS
from harq_gym.envs.downlink.settings import KEYWORDS as DOWNLINK_KEYWORDS
from harq_gym.envs.feedback.keywords import KEYWORDS as FEEDBACK_KEYWORDS
from harq_gym.envs.feedback.scenarios import SCENARIOS

#: What a spelling on the command line needs beyond the declaration.
_NOTES = {
    "fading": "Options may follow a path, as in "
    "trace:log.csv,column=SNR,where=rnti:7,missing=0,delimiter=tab,header=2,part=0:0.7 "
    "or trace:log.csv,unit=cqi,level=measured,hold=50,fast=jakes:0.01."
}


def option(name: str, env_ids: Sequence[str], *, note: str = "", default: str = "") -> Any:
    """The option for a keyword, in a command that takes these ids.

    Args:
        name: The keyword.
        env_ids: The first gives the meaning, and each that has the keyword gives its default.
        note: What this command adds to the meaning.
        default: What this command does without the option, if it does not take the id's default.
    """
    keywords = {env_id: found for env_id in env_ids if (found := _keyword(name, env_id))}
    first = keywords[env_ids[0]]
    sentences = [first.meaning]
    if len(keywords) < len(env_ids):
        sentences.append("The downlink has none.")
    if first.values is FLAG:
        return Option(f"--{name.replace('_', '-')}", help=plain(" ".join(sentences)))
    sentences += [f"Takes {first.values.text}.", _NOTES.get(name, ""), note]
    sentences.append(f"[default: {default or defaults_text(keywords)}]")
    return Option(help=plain(" ".join(filter(None, sentences))).replace('"', ""))


def set_option(
    feedback: Collection[str] = FEEDBACK_KEYWORDS,
    downlink: Collection[str] = DOWNLINK_KEYWORDS,
    note: str = "",
) -> Any:
    """``--set``, in a command that takes these keywords of each family, and adds a `note`."""
    sentences = ["A keyword of gym.make, with a JSON value or plain text. Repeat it."]
    if note:
        sentences.append(note)
    for family, names in (("feedback", feedback), ("downlink", downlink)):
        if names:
            sentences.append(f"Keys of the {family} ids: {', '.join(names)}.")
    return Option("--set", metavar="KEY=VALUE", help=" ".join(sentences))


def _keyword(name: str, env_id: str) -> Keyword | None:
    """The declaration that holds on an id, where a scenario's own value is the default."""
    if env_id in DOWNLINK_IDS:
        return DOWNLINK_KEYWORDS.get(name)
    if name in SCENARIOS.get(env_id, ()):
        return replace(FEEDBACK_KEYWORDS[name], default=SCENARIOS[env_id][name])
    return FEEDBACK_KEYWORDS.get(name)
