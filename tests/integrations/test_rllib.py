"""RLlib, on the release of Gymnasium that it pins."""


def test_rllib_learns_from_remote_workers(run_example, assert_learned):
    result = run_example("rllib_ppo.py")
    assert result["worker_envs"] == ["HarqVectorEnv"] * 2
    assert result["sampled_slots"] >= 18 * 1024
    assert result["episode_slots"] == 1000
    assert_learned(result, "HarqGym/Power-v0", snr_db=10, levels=8)
