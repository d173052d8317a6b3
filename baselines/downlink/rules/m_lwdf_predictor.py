"""M-LWDF scheduling, with rates from a prediction of the channel."""

from harq_gym.baselines.downlink.rules.cqi_predictor import CqiPredictor
from harq_gym.baselines.downlink.rules.m_lwdf import MLwdf
from harq_gym.envs.downlink.task import DownlinkTask


class MLwdfPredictor(MLwdf, CqiPredictor):
    """M-LWDF picks the user, and the CQI predictor picks the rate."""

    name = "m-lwdf-predictor"

    @classmethod
    def why_not(cls, task: DownlinkTask) -> str | None:
        return MLwdf.why_not(task) or CqiPredictor.why_not(task)
