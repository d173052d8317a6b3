"""One file for each rule."""

from harq_gym.baselines.downlink.rule import Rule
from harq_gym.baselines.downlink.rules.constant_power import ConstantPower
from harq_gym.baselines.downlink.rules.cqi_predictor import CqiPredictor
from harq_gym.baselines.downlink.rules.earliest_deadline import EarliestDeadline
from harq_gym.baselines.downlink.rules.fixed_mcs import FixedMcs
from harq_gym.baselines.downlink.rules.inner_loop import InnerLoop
from harq_gym.baselines.downlink.rules.inversion import Inversion
from harq_gym.baselines.downlink.rules.m_lwdf import MLwdf
from harq_gym.baselines.downlink.rules.m_lwdf_predictor import MLwdfPredictor
from harq_gym.baselines.downlink.rules.olla import Olla
from harq_gym.baselines.downlink.rules.proportional_fair import ProportionalFair
from harq_gym.baselines.downlink.rules.round_robin import RoundRobin
from harq_gym.baselines.downlink.rules.thompson import Thompson
from harq_gym.baselines.downlink.rules.water_filling import WaterFilling

_RATE: list[type[Rule]] = [FixedMcs, InnerLoop, Olla, Thompson, CqiPredictor]
_POWER: list[type[Rule]] = [ConstantPower, Inversion, WaterFilling]
_USER: list[type[Rule]] = [RoundRobin, ProportionalFair, EarliestDeadline, MLwdf, MLwdfPredictor]
RULES = {rule.name: rule for rule in _RATE + _POWER + _USER}
