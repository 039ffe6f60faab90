"""`QueueFeatures`, `PricedReward`, and a task's Shaped form."""

import gymnasium as gym
import numpy as np
import pytest

from mdpnet_agents.suite import get_task
from mdpnet_env import NetworkEnv
from mdpnet_env.wrappers import ChannelBelief, PricedReward, QueueFeatures, VectorPricedReward, VectorQueueFeatures


@pytest.mark.parametrize("name", ["Paper", "Delay", "Hidden", "Downlink", "Mesh", "CrissCross"])
def test_the_rows_fit_their_space_and_a_batch_is_its_members(name):
    env, envs = QueueFeatures(gym.make(f"mdpnet/{name}-v0")), VectorQueueFeatures(gym.make_vec(f"mdpnet/{name}-v0", 2))
    env.reset(seed=1)
    envs.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(50):
        action = env.action_space.sample()
        one, batch = env.step(action)[0], envs.step(np.array([action] * 2))[0]
        assert one in env.observation_space and batch in envs.observation_space
        assert all((one[key] == batch[key][1]).all() for key in one)
    assert (one["queues"].shape[1], one["links"].shape[1]) == (18, 5)


def test_the_rows_and_indices_by_hand():
    rows = QueueFeatures(NetworkEnv("criss-cross")).observation([1, 0, 0, 1, 1, 1, 0, 0, 3, 20])
    assert [rows[key].tolist() for key in ("link_queue", "link_server")] == [[0, 2, 1], [0, 0, 1]]
    assert rows["link_next"].tolist() == [[1], [3], [3]]
    assert rows["queues"][:, :3] == pytest.approx(np.array([[0.25, 0, 0], [0, 0.5, 3 / 23], [0, 20 / 23, 0.5]]))
    assert rows["links"] == pytest.approx(np.array([[0.25, 0.25, leaves, 0, 0] for leaves in (0, 1, 1)]))
    delayed = QueueFeatures(NetworkEnv("delay")).observation([0] * 8 + [1, 3, 100, 0, 0, 0])["queues"][0]
    assert delayed[4:] == pytest.approx([0, 0.5, 0, 1, 0, 0, 1, 0, 1, 10 / 13, 1, 0.5, 1, 1])
    queue = {"arrivals": 0.5, "buffer": 3, "deadline": 3, "max_loss": 0.2, "energy": 2}
    radio = QueueFeatures(NetworkEnv({"delay_queues": [queue], "max_power": 1}))
    rows = radio.observation([0, 1, 0, 2, 100, 300, 1, 1, 0])
    assert rows["queues"][0, [6, 8, 9, 16, 17]] == pytest.approx([0.5, 0, 0.5, 0.5, 0.2])
    assert rows["links"][0, 3:] == pytest.approx([1, 0.75])
    blind, believing = (
        QueueFeatures(one).reset(seed=0)[0] for one in (NetworkEnv("hidden"), ChannelBelief(NetworkEnv("hidden")))
    )
    assert (blind["links"][:, 0] == -1).all() and believing["links"][0, 0] == pytest.approx(0.6 / 3.6)


@pytest.mark.parametrize("mode", ["next-step", "same-step"])
def test_the_rows_follow_each_episodes_network(mode):
    def limits(networks):
        sizes = np.array([[queue.max_backlog for queue in one.delay_queues] for one in networks])
        return pytest.approx(sizes / (sizes + 3))

    task = get_task("unseen-0")
    env, envs = (
        QueueFeatures(task.make_env()),
        VectorQueueFeatures(task.make_vec(2, max_episode_steps=2, autoreset_mode=mode)),
    )
    assert env.reset(seed=1)[0]["queues"][None, :4, 14] == limits([env.unwrapped.network])
    envs.reset(seed=0)
    for _ in range(7):
        before = envs.unwrapped.networks
        rows, *_, infos = envs.step(0 * envs.action_space.sample())
        assert rows["queues"][:, :4, 14] == limits(envs.unwrapped.networks)
        if "final_obs" in infos:
            assert np.array([one["queues"][:4, 14] for one in infos["final_obs"]]) == limits(before)


def test_priced_rewards_add_up_to_the_priced_costs_of_the_run():
    env = PricedReward(get_task("paper").make_env())
    env.prices.pace, total, paid, arrived = 0, 0.0, 0.0, 0.0
    observation, _ = env.reset(seed=0)
    for _ in range(100):
        arrived += observation[1:4].sum()
        observation, reward, _, _, info = env.step(2)
        total, paid = total + reward, paid + info["penalty"] + 0.02 * info["costs"][0]
    held = observation[-3:]
    assert held.max() < 40  # Below the bend, with a share of 10 for each queue.
    owed = 0.6 * held.sum() + 0.1 * (((held - 10) ** 2).sum() - 300) / 20
    assert total == pytest.approx(0.6 * arrived - paid - owed)


def test_a_price_rises_while_its_constraint_is_exceeded():
    env = PricedReward(NetworkEnv("paper", actions="multi"), budget=30, period=100)
    env.reset(seed=0)
    for _ in range(2000):
        env.step([2, 0])
    assert env.prices.limits[0] > 0.04 and env.prices.queues[0] < 0.6 < env.prices.queues[1]
    holding = PricedReward(NetworkEnv("uneven"))
    holding.reset(seed=0)
    assert all(step[1] == -step[4]["penalty"] for step in map(holding.step, [0] * 20))


@pytest.mark.parametrize("mode", ["next-step", "same-step"])
def test_the_vector_form_is_the_single_one_across_episodes(mode):
    arguments = {"max_episode_steps": 7, "start": "random"}
    ours = VectorPricedReward(gym.make_vec("mdpnet/Paper-v0", 1, autoreset_mode=mode, **arguments), period=5)
    theirs = gym.vector.SyncVectorEnv(
        [lambda: PricedReward(gym.make("mdpnet/Paper-v0", **arguments), period=5)], autoreset_mode=ours.autoreset_mode
    )
    ours.reset(seed=0)
    theirs.reset(seed=0)
    for action in np.random.default_rng(0).integers(10, size=(40, 1)):
        assert ours.step(action)[1] == pytest.approx(theirs.step(action)[1])


@pytest.mark.parametrize(("name", "shaped"), [("hidden", "Hidden"), ("diamond", "Diamond")])
def test_a_tasks_shaped_form_is_its_shaped_id(name, shaped):
    task, name = get_task(name), f"mdpnet/{shaped}Shaped-v0"
    for ours, theirs in (
        (task.make_env(shaped=True), gym.make(name)),
        (task.make_vec(2, shaped=True), gym.make_vec(name, 2)),
    ):
        assert (ours.reset(seed=3)[0] == theirs.reset(seed=3)[0]).all()
        ours.action_space.seed(0)
        for _ in range(256):
            action = ours.action_space.sample()
            one, other = ours.step(action), theirs.step(action)
            assert all(np.array_equal(one[at], other[at]) for at in range(4))
        assert np.all(one[3]) and one[4]["costs"].shape[-1] == len(ours.cost_names)
