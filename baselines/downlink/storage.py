"""Open what `Rule.save` stored."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from harq_gym import _checks, _storage
from harq_gym.baselines.downlink.rule import (
    DEFINED,
    FILE_KIND,
    FILE_NAME,
    MAIN_MODULES,
    OWN_FILE_VERSION,
    Rule,
)
from harq_gym.baselines.downlink.rules import RULES
from harq_gym.core.stored_task import stored_kwargs
from harq_gym.envs.downlink.keywords import make_task


def load_rule(path: Path) -> Rule | None:
    """The rule in a file, or in a folder that holds no learner's run. None if there is no rule.

    A user's own rule needs its class to be defined already. This never imports it.
    """
    if path.is_dir() and not (path / "run.json").exists():
        path = path / FILE_NAME
    if not path.is_file():
        return None
    marked = re.search(rf'"format":\s*"harq-gym/{FILE_KIND}"'.encode(), path.read_bytes())
    if not marked and path.name != FILE_NAME:
        return None
    body = _storage.read_document(path, FILE_KIND, OWN_FILE_VERSION)
    with _blaming(f"{path} is not a well-formed rule"):
        task = make_task(body["env_id"], **stored_kwargs(body))
        scheme = body["scheme"]
        parameters = body["parameters"]
        record = body["record"]
        if "class" not in body:
            return RULES[_checks.choice("scheme", scheme, RULES)].whole(task, parameters, record)
    with _blaming(f"{path} holds the rule {scheme}"):
        kind = _own_class(scheme, body["class"])
    with _blaming(f"{path} does not fit the class {kind.__name__} as it is now"):
        return kind.whole(task, parameters, record)


@contextmanager
def _blaming(lead: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{lead}: {cause}") from None


def _own_class(scheme: str, saved: Mapping[str, str]) -> type[Rule]:
    """The latest definition of the class that was `saved`.

    A class of a script or a notebook has another module once it is imported, and the reverse. So
    there, one with the same names in any module will do.
    """
    module = saved["module"]
    namesakes = {
        kind.__module__: kind
        for kind in DEFINED
        if kind.__qualname__ == saved["name"] and kind.name == scheme and not kind.is_built_in()
    }
    if module in namesakes:
        return namesakes[module]
    moved = [other for other in namesakes if module in MAIN_MODULES or other in MAIN_MODULES]
    if saved["script"] and Path(saved["script"]).stem in moved:
        moved = [Path(saved["script"]).stem]
    if len(moved) > 1:
        raise ValueError(f"{' and '.join(moved)} each have a {saved['name']}; import only one")
    if not moved:
        raise ValueError(f"no class of that name is defined. {_advice(saved)}")
    return namesakes[moved[0]]


def _advice(saved: Mapping[str, str]) -> str:
    if saved["module"] not in MAIN_MODULES:
        return f"First import {saved['module']}, which defines {saved['name']}"
    source = f"the script {saved['script']}" if saved["script"] else "a notebook or a prompt"
    return f"First import or define {saved['name']}, which came from {source}"
