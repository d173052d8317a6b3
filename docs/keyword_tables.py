"""Write the manual's tables of keywords from their declarations: ``python docs/keyword_tables.py``.

A table stands between ``<!-- keywords NAME -->`` and ``<!-- end -->``. A test checks each.
"""

import re
from dataclasses import fields
from pathlib import Path

from harq_gym.core.keywords import defaults_text
from harq_gym.envs.downlink.ids import ENV_IDS as DOWNLINK_IDS
from harq_gym.envs.downlink.settings import KEYWORDS as DOWNLINK_KEYWORDS
from harq_gym.envs.feedback.ids import CONTINUOUS, FEEDBACK, POWER, PROTOCOL
from harq_gym.envs.feedback.impairments import Impairments
from harq_gym.envs.feedback.keywords import KEYWORDS as FEEDBACK_KEYWORDS

TABLE = re.compile(r"(<!-- keywords (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
FEEDBACK_IDS = (FEEDBACK, PROTOCOL, POWER, CONTINUOUS)
IMPAIRMENTS = {field.name for field in fields(Impairments)}


def markdown(header: list[str], rows: list[list[str]]) -> str:
    """A table from its rows of cells."""
    lines = [f"| {' | '.join(row)} |\n" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|\n")
    return "".join(lines)


def feedback(impairments: bool) -> str:
    """The feedback family's keywords that make a link worse than the ideal one, or the others."""
    rows = []
    for name, keyword in FEEDBACK_KEYWORDS.items():
        if (name in IMPAIRMENTS) == impairments:
            default = defaults_text(dict.fromkeys(FEEDBACK_IDS, keyword))
            rows.append([f"`{name}`", keyword.meaning, keyword.values.text, default])
    return markdown(["keyword", "meaning", "values", "default"], rows)


def downlink() -> str:
    """The downlink's keywords, with a column for each id. A repeat of the first is blank."""
    rows = []
    for name, keyword in DOWNLINK_KEYWORDS.items():
        first, *others = map(keyword.default_text, DOWNLINK_IDS)
        changed = ["" if default == first else default for default in others]
        rows.append([f"`{name}`", keyword.meaning, keyword.values.text, first, *changed])
    ids = [f"`{env_id.removeprefix('HarqGym/')}`" for env_id in DOWNLINK_IDS]
    return markdown(["keyword", "meaning", "values", *ids], rows)


def filled(text: str) -> str:
    """A page with its tables written afresh."""
    tables = {
        "feedback": feedback(impairments=False),
        "impairments": feedback(impairments=True),
        "downlink": downlink(),
    }
    return TABLE.sub(lambda match: f"{match[1]}\n{tables[match[2]]}\n{match[3]}", text)


if __name__ == "__main__":
    for page in Path(__file__).parent.glob("*.md"):
        page.write_text(filled(page.read_text("utf-8")), "utf-8")
