"""One file for each built-in rule, and the way from a name to any rule's class."""

from functools import reduce

from harq_gym import _checks
from harq_gym._user_modules import import_user_module
from harq_gym.baselines.downlink.rule import Rule
from harq_gym.baselines.downlink.rules.constant_power import ConstantPower
from harq_gym.baselines.downlink.rules.cqi_predictor import CqiPredictor
from harq_gym.baselines.downlink.rules.earliest_deadline import EarliestDeadline
from harq_gym.baselines.downlink.rules.fixed_mcs import FixedMcs
from harq_gym.baselines.downlink.rules.inner_loop import InnerLoop
from harq_gym.baselines.downlink.rules.inversion import Inversion
from harq_gym.baselines.downlink.rules.m_lwdf import MLwdf
from harq_gym.baselines.downlink.rules.m_lwdf_predictor import MLwdfPredictor
from harq_gym.baselines.downlink.rules.max_weight import MaxWeight
from harq_gym.baselines.downlink.rules.olla import Olla
from harq_gym.baselines.downlink.rules.proportional_fair import ProportionalFair
from harq_gym.baselines.downlink.rules.round_robin import RoundRobin
from harq_gym.baselines.downlink.rules.thompson import Thompson
from harq_gym.baselines.downlink.rules.water_filling import WaterFilling

_RATE: list[type[Rule]] = [FixedMcs, InnerLoop, Olla, Thompson, CqiPredictor]
_POWER: list[type[Rule]] = [ConstantPower, Inversion, WaterFilling]
_USER: list[type[Rule]] = [
    RoundRobin,
    ProportionalFair,
    EarliestDeadline,
    MLwdf,
    MLwdfPredictor,
    MaxWeight,
]
RULES = {rule.name: rule for rule in _RATE + _POWER + _USER}


def rule_named(name: str) -> type[Rule]:
    """The class of a built-in rule's name, or of ``module:Class``.

    This imports the module, which may be in the working folder.

    >>> rule_named("olla").home
    'HarqGym/LinkAdaptation-v0'
    """
    if ":" not in name:
        return RULES[_checks.choice("scheme", name, RULES)]
    module_name, _, class_name = name.partition(":")
    if not all(word.isidentifier() for word in f"{module_name}.{class_name}".split(".")):
        raise ValueError(f"your own rule must be written module:Class; got {name!r}")
    module = import_user_module(module_name, named_by="the rule")
    try:
        found = reduce(getattr, class_name.split("."), module)
    except AttributeError:
        hint = _checks.suggestion(class_name, dir(module))
        raise ValueError(f"the module {module_name} has no {class_name}.{hint}") from None
    return as_rule_class(found)


def as_rule_class(found: object) -> type[Rule]:
    """`found`, if it is a subclass of `Rule` that cannot be mistaken for another rule."""
    if isinstance(found, Rule):
        kind = type(found).__name__
        raise ValueError(f"scheme must be the class {kind}, and not an instance of it")
    if not isinstance(found, type) or not issubclass(found, Rule) or found is Rule:
        raise ValueError(
            f"scheme must be a name, or a subclass of harq_gym.baselines.Rule; got {found!r:.60}"
        )
    if not isinstance(found.name, str) or not found.name:
        raise ValueError(f"{found.__name__}.name must be a word; got {found.name!r}")
    if found.name in RULES and RULES[found.name] is not found:
        raise ValueError(
            f"{found.__name__} has the name of the built-in rule {found.name!r}; give it its own"
        )
    return found
