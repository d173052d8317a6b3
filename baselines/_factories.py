"""The entry points of the registered ids. They live here because defaults come from solvers."""

from harq_gym.baselines.feedback.defaults import make_task
from harq_gym.core.entry_point import EntryPoint
from harq_gym.envs.feedback.env import HarqEnv
from harq_gym.envs.feedback.task import ENV_IDS, PROTOCOL
from harq_gym.envs.feedback.vector import HarqVectorEnv

feedback, power, continuous, protocol = (
    EntryPoint(env_id, make_task, HarqEnv, HarqVectorEnv) for env_id in (*ENV_IDS, PROTOCOL)
)
protocol_vector = protocol.vector
feedback_vector, power_vector, continuous_vector = feedback.vector, power.vector, continuous.vector
