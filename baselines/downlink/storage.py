"""Open what `Rule.save` stored."""

import re
from pathlib import Path

from harq_gym import _checks, _storage
from harq_gym.baselines.downlink.rule import FILE_KIND, FILE_NAME, FILE_VERSION, Rule
from harq_gym.baselines.downlink.rules import RULES
from harq_gym.core.stored_task import stored_kwargs
from harq_gym.envs.downlink.keywords import make_task


def load_rule(path: Path) -> Rule | None:
    """The rule in a file, or in a folder that holds no learner's run. None if there is no rule."""
    if path.is_dir() and not (path / "run.json").exists():
        path = path / FILE_NAME
    if not path.is_file():
        return None
    marked = re.search(rf'"format":\s*"harq-gym/{FILE_KIND}"'.encode(), path.read_bytes())
    if not marked and path.name != FILE_NAME:
        return None
    body = _storage.read_document(path, FILE_KIND, FILE_VERSION)
    try:
        task = make_task(body["env_id"], **stored_kwargs(body))
        kind = RULES[_checks.choice("scheme", body["scheme"], RULES)]
        return kind.whole(task, body["parameters"], body["record"])
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a well-formed rule: {cause}") from None
