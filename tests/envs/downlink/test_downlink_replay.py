"""The simulator against a plain replay of the model, which keeps every packet and block by hand."""

import math
from collections import Counter
from dataclasses import dataclass, field

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA
from hypothesis import given, settings
from hypothesis import strategies as st

from harq_gym.envs.downlink.ids import ENV_IDS
from harq_gym.phy.codes import BlerTable
from harq_gym.phy.codes.bicm import POINTS, POINTS_PER_BIT, bicm_table, level_table
from harq_gym.phy.codes.ldpc import BINARY_POINTS, BINARY_POINTS_PER_SNR, binary_table, need_factor
from harq_gym.phy.codes.rate_matching import buffer_of
from harq_gym.phy.fading import Trace
from harq_gym.phy.nr import MCS_TABLES

BURSTS = f"trace:{DATA}/logs/packets.csv"
HELD_LOG = Trace([0.1, 30, 4], level="measured", hold=7, fast="jakes:0.05")
CQI_LOG = Trace.from_file(DATA / "logs" / "cqi.csv", unit="cqi", level="measured")


@dataclass(eq=False)
class Block:
    mcs: int
    packets: list  # the slots in which they arrived
    snrs: list = field(default_factory=list)
    noise: float = None
    decoded: bool = False
    nack_known: int = 0


class Replay:
    def __init__(self, task):
        self.task, self.slot = task, 0
        self.keywords = task.kwargs()
        self.queues = [[] for _ in range(task.users)]
        self.blocks = [[] for _ in range(task.users)]
        self.answers, self.estimates, self.latencies = {}, [], []

    def setting(self, name, user):
        """A keyword of traffic, from what a caller could give again."""
        value = self.keywords.get(name)
        return value[user] if isinstance(value, list) else value

    def is_full(self, user):
        return self.setting("arrivals", user) == "full"

    def lifetime(self, user):
        return self.setting("deadline", user) or 2000

    def begin(self, arrivals, estimates):
        for queue, count in zip(self.queues, arrivals, strict=True):
            queue += [self.slot] * count
        self.estimates.append(estimates)

    def restart(self):
        self.queues = [[born for born in queue if born == self.slot] for queue in self.queues]
        self.blocks, self.answers = [[] for _ in self.blocks], {}

    def waiting(self, user):
        known = [block for block in self.blocks[user] if block.nack_known <= self.slot]
        return min(known, key=lambda block: block.nack_known, default=None)

    def combined(self, block):
        rule = self.task.combining.name
        return {"inr": block.snrs, "rtd": [sum(block.snrs)], "alo": block.snrs[-1:]}[rule]

    def decodes(self, block):
        task, snrs, rate = self.task, self.combined(block), self.task.rates[block.mcs]
        if task.code == "ideal":
            return sum(math.log2(1 + snr) for snr in snrs) >= rate
        if task.bler:
            return block.noise >= dict(task.bler)[rate](math.prod(1 + snr for snr in snrs) - 1)
        gaussian = np.log2(1 + np.array(snrs) / 10 ** (task.code_gap_db / 10))
        mean, variance = (
            np.interp(gaussian, np.arange(POINTS) / POINTS_PER_BIT, values).sum()
            for values in bicm_table(MCS_TABLES[task.mcs_table][block.mcs].bits_per_symbol)
        )
        if task.code == "nr-ldpc":
            mean, rate = self.held_and_needed(block.mcs, gaussian)
        return mean + block.noise * math.sqrt(variance / task.blocklength) >= rate

    def held_and_needed(self, mcs, gaussian):
        """The LDPC code's buffer, bit by bit."""
        task = self.task
        scheme = MCS_TABLES[task.mcs_table][mcs]
        buffer = buffer_of(scheme, task.blocklength)
        binary_snrs = np.arange(BINARY_POINTS) / BINARY_POINTS_PER_SNR
        by_level = np.interp(level_table(scheme.bits_per_symbol).T, binary_table(), binary_snrs)
        snrs = np.zeros(buffer.length)
        for attempt, capacity in enumerate(gaussian):
            sent = buffer.starts[attempt % 4] + np.arange(task.blocklength * scheme.bits_per_symbol)
            for run, table in zip(np.split(sent, buffer.levels), by_level, strict=True):
                snr = np.interp(capacity * POINTS_PER_BIT, np.arange(POINTS), table)
                np.add.at(snrs, run % buffer.length, snr)
        held = np.interp(snrs, binary_snrs, binary_table())
        factor = need_factor(held[: buffer.core].mean(), *task.error_model.fits[mcs])
        return held.sum() / task.blocklength, scheme.rate * factor

    def play(self, action, gains, noise, flipped):
        task, info = self.task, Counter()
        user, mcs, level = np.unravel_index(action, task.action_counts)
        power, block, self.latencies = task.powers[level], self.waiting(user), []
        if power and not block and self.is_full(user):
            self.blocks[user].append(block := Block(mcs, [self.slot]))
        elif power and not block:
            fits = math.floor(task.rates[mcs] / self.setting("packet_size", user) + 1e-9)
            if packets := self.queues[user][:fits]:
                del self.queues[user][:fits]
                self.blocks[user].append(block := Block(mcs, packets))
        assert len(self.blocks[user]) <= task.round_trip
        if power and block:
            self.send(user, block, power, gains[user], noise, flipped, info)
        info["late"] = [0] * task.users
        for each in range(task.users):
            if not self.is_full(each):
                info["late"][each] = late = self.expire(each, info)
                info["outage"] += late
                info["lost_bits"] += late * self.setting("packet_size", each)
        info["user_outage"] = list(info["late"])
        info["user_outage"][user] += info["undecoded"]
        info["user_packet_done"] = list(info["user_outage"])
        info["user_packet_done"][user] += info["delivered"]
        info["packet_done"] = info["delivered"] + info["outage"]
        info["user"], info["latency"] = user, max(self.latencies, default=0)
        self.slot += 1
        return info

    def send(self, user, block, power, gain, noise, flipped, info):
        task = self.task
        size = self.setting("packet_size", user) or task.rates[block.mcs]
        if not block.snrs or task.combining.name == "alo":
            block.noise = noise
        block.snrs.append(power * gain)
        if not block.decoded and self.decodes(block):
            block.decoded = info["decoded"] = True
            info["delivered"], info["bits"] = len(block.packets), len(block.packets) * size
            if not self.is_full(user):
                self.latencies = [self.slot - born + 1 for born in block.packets]
        attempt, acked = len(block.snrs), block.decoded != flipped
        info["cost"], info["attempt"], info["mcs"] = power, attempt, block.mcs
        info["first_error"] = attempt == 1 and not block.decoded
        block.nack_known = self.slot + task.round_trip
        self.answers[block.nack_known, user] = (acked, not acked, attempt, block.mcs)
        if acked or attempt == task.max_attempts:
            self.blocks[user].remove(block)
            if not block.decoded:
                info["undecoded"] = info["outage"] = len(block.packets)
                info["lost_bits"], info["lost_blocks"] = len(block.packets) * size, 1

    def expire(self, user, info):
        def drop(packets):
            before = len(packets)
            packets[:] = [born for born in packets if born + self.lifetime(user) - 1 > self.slot]
            return before - len(packets)

        late = drop(self.queues[user])
        for block in list(self.blocks[user]):
            late += drop(block.packets) * (not block.decoded)
            if not block.packets:
                self.blocks[user].remove(block)
                info["lost_blocks"] += not block.decoded
        return late

    def known(self, user):
        """What the transmitter knows of a user, by the names of a `Reading`."""
        task, block, queue = self.task, self.waiting(user), self.queues[user]
        answer = self.answers.get((self.slot, user), (False, False, 0, -1))
        known = dict(zip(("ack", "nack", "ack_attempt", "ack_mcs"), answer, strict=True))
        known["waiting"], known["ready"] = bool(block), bool(block or queue or self.is_full(user))
        known["block_attempts"] = len(block.snrs) if block else 0
        known["block_mcs"] = block.mcs if block else -1
        if task.queued:
            known["queue"], known["age"] = len(queue), self.slot - queue[0] if queue else -1
            known["block_packets"] = len(block.packets) if block else 0
            known["block_age"] = self.slot - block.packets[0] if block else -1
        if task.queued and self.is_full(user):
            known["block_age"] = -1
            del known["queue"]
        if task.deadline:
            left = Counter(born + self.lifetime(user) - self.slot for born in queue)
            known["due"] = [left[n + 1] for n in range(task.observer.due_slots)]
        if task.cqi == "exact":
            return known | {"gain": self.estimates[-1][user]}
        measured = range(0, self.slot - task.cqi_delay + 1, task.cqi_period)[::-1]
        snrs = [task.budget * self.estimates[slot][user] for slot in measured[: task.cqi_history]]
        cqis = [sum(snr >= task.cqi_snrs[1:]) for snr in snrs] + [0] * task.cqi_history
        age = self.slot - measured[0] if measured else -1
        return known | {"cqi_history": cqis[: task.cqi_history], "cqi_age": age}

    def needed_snr(self, user):
        """With an ideal code: what the waiting block lacks, or else a new one of the first rate."""
        block = self.waiting(user) or Block(0, [])
        whole, rule = 2 ** self.task.rates[block.mcs], self.task.combining.name
        if rule == "inr":
            whole /= math.prod(1 + snr for snr in block.snrs)
        return 0 if block.decoded else whole - 1 - sum(block.snrs) * (rule == "rtd")


def check_play(env_id, keywords, links, seed, slots=60):
    """Play random actions on one link, or on a batch whose first link is reset half way."""
    if links:
        env = gym.make_vec(env_id, links, max_episode_steps=-1, **keywords)
    else:
        env = gym.make(env_id, max_episode_steps=-1, **keywords).unwrapped
    task, rows, rng = env.task, links or 1, np.random.default_rng(seed)
    replays = [Replay(task) for _ in range(rows)]
    observation, _ = env.reset(seed=seed)
    for slot in range(slots):
        first_slot, *draws = env._link._draws  # for the noise, which `info` does not hold
        gains, estimates, arrivals, noise, flipped = (x[slot - first_slot].T.copy() for x in draws)
        for link, replay in enumerate(replays):
            replay.begin(arrivals[link], estimates[link])
        if links and links > 1 and slot == slots // 2:
            observation, _ = env.reset(options={"reset_mask": np.arange(links) == 0})
            replays[0].restart()
        assert observation in env.observation_space
        check_observation(task.observer.read(observation), replays)

        actions = rng.integers(task.action_space().n, size=rows)
        observation, reward, _, _, info = env.step(actions if links else actions[0])
        info = {key: value if links else np.array([value]) for key, value in info.items()}
        assert np.array_equal(info.pop("gains"), gains)
        assert np.array_equal(info.pop("arrivals"), arrivals)
        assert np.allclose(reward, info["bits"] - task.price * (info["cost"] - task.budget))
        for link, replay in enumerate(replays):
            expected = replay.play(actions[link], gains[link], noise[link], flipped[link])
            for key, values in info.items():
                if key[0] != "_" and (key != "mcs" or expected["attempt"]):
                    assert same(values[link], expected[key]), (slot, link, key)
        if links and task.queued:
            expected = [(link, n) for link, replay in enumerate(replays) for n in replay.latencies]
            assert list(zip(*env.latencies(), strict=True)) == expected


def check_observation(reading, replays):
    for link, replay in enumerate(replays):
        for user in range(replay.task.users):
            for name, value in replay.known(user).items():
                assert same(getattr(reading, name)[link, user], value), (replay.slot, user, name)
            if replay.task.cqi == "exact" and replay.task.code == "ideal":
                assert same(reading.needed_snr()[link, user], replay.needed_snr(user))


def same(value, expected):
    if isinstance(expected, list):
        return value.tolist() == expected
    return math.isclose(value, expected, rel_tol=1e-5, abs_tol=1e-9)


def curve(rate):
    shannon_db = 10 * math.log10(2**rate - 1)
    return BlerTable([shannon_db, shannon_db + 3, shannon_db + 9], [1, 0.1, 0.01])


@st.composite
def downlinks(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    users, rates = pick(1, 2, 3), pick([4.0], [0.3, 2.0, 5.0], [3.0, 1.0])
    keywords = {
        "snr_db": pick(3, 10, 15),
        "fading": pick("rayleigh", "jakes:0.03", "gauss-markov:0.9", Trace([0, 0.3, 2, 0.1, 1.7])),
        "users": users,
        "gain_db": [-4, 3, 0][:users],
        "powers": pick(None, [0, 2.5, 20], [7]),
        "combining": pick("inr", "rtd", "alo"),
        "max_attempts": pick(4, 1, 2, 7),
        "round_trip": pick(4, 1, 2, 7),
        "feedback_error": pick(0, 0.25),
        "csi_error": pick(0, 0.2),
        "price": pick(None, 0.1),
    }
    keywords |= pick(
        {"code": "ideal", "rates": rates},
        {"code": "ideal", "rates": "nr-256qam"},
        {"code": "nr", "rates": "nr-64qam", "blocklength": 50, "code_gap_db": 2},
        {"code": "nr-ldpc", "rates": "nr-256qam", "blocklength": 50},
        {"code": "nr-ldpc", "rates": "nr-64qam"},
        {"rates": rates, "bler": {rate: curve(rate) for rate in rates}},
    )
    reports = {"cqi_period": pick(5, 1, 2), "cqi_delay": pick(4, 0, 9), "cqi_history": pick(4, 1)}
    keywords |= pick({"cqi": "exact"}, {"cqi": "nr", **reports})
    packets = {"packet_size": pick(0.1, 1.0, 2.5), "deadline": pick(6, 1, 3, 20, None)}
    return keywords | pick(
        {"arrivals": "poisson", "load": pick(0.5, 3, [2, 0, 0.3][:users]), **packets},
        {"arrivals": "bernoulli", "load": pick(0.4, 1), **packets},
        {"arrivals": "full"},
    )


@st.composite
def mixed_cells(draw):
    """Any downlink, in which each user has their own channel and traffic."""

    def pick(*options):
        return draw(st.sampled_from(options))

    def user():
        arrivals = pick("periodic", "poisson", "bernoulli", "full", BURSTS)
        return {
            "fading": pick("rayleigh", "jakes:0.03", HELD_LOG, CQI_LOG),
            "arrivals": arrivals,
            "load": None if arrivals in ("full", BURSTS) else pick(0.125, 0.7),
            "packet_size": None if arrivals == "full" else pick(0.1, 1.0, 2.5),
            "deadline": None if arrivals == "full" else pick(6, 1, 3, 20, None),
            "max_outage": pick(None, 0.01),
        }

    users = [user() for _ in range(pick(2, 3))]
    lists = {name: [each[name] for each in users] for name in users[0]}
    return draw(downlinks()) | lists | {"users": len(users), "gain_db": 0}


@pytest.mark.slow
@settings(max_examples=100)
@given(st.sampled_from(ENV_IDS), mixed_cells(), st.sampled_from([None, 3]), st.integers(0, 2**32))
def test_a_mixed_cell_follows_the_model(env_id, keywords, links, seed):
    check_play(env_id, keywords, links, seed)


@pytest.mark.slow
@settings(max_examples=100)
@given(st.sampled_from(ENV_IDS), downlinks(), st.sampled_from([None, 1, 3]), st.integers(0, 2**32))
def test_any_keywords_follow_the_model(env_id, keywords, links, seed):
    check_play(env_id, keywords, links, seed)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize(("links", "slots"), [(None, 300), (130, 24)])
def test_defaults_follow_the_model(env_id, links, slots):
    check_play(env_id, {}, links, seed=0, slots=slots)
