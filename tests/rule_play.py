"""Play a rule of the downlink."""

from harq_gym.baselines.downlink.rules import RULES
from harq_gym.benchmark.evaluation import score_links
from harq_gym.families.downlink import FAMILY


def played(rule, links=512, steps=200, warmup=100):
    return score_links(rule, rule.task, 1, links * steps, links, warmup=warmup)[0]


def untuned(name, env_id=None, **keywords):
    task = FAMILY.make_task(env_id or RULES[name].home, **keywords)
    return RULES[name](task, {each.name: each.start for each in RULES[name].tunable(task)})


def slots_of(rule, links, slots):
    """Yield what the rule saw, its memory and the slot's info."""
    env = FAMILY.vector(rule.task, links)
    observation, state = env.reset(seed=0)[0], None
    for _ in range(slots):
        actions, state = rule.predict(observation, state)
        seen, (observation, *_, info) = rule.task.observer.read(observation), env.step(actions)
        yield seen, state, info
