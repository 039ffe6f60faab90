"""link-ppo: it learns, reads no rate, resumes exactly, and acts in compiled code as it does in torch."""

import json
import runpy
import subprocess
import sys

import numba
import numpy as np
import pytest
import torch

from mdpnet_agents import evaluate, lower_bound, make_agent, record, rl, run_suite
from mdpnet_agents.controllers.base import Setting
from mdpnet_agents.policies import outlook
from mdpnet_agents.policies.agent import agent_from
from mdpnet_agents.policies.saved import Design
from mdpnet_agents.rl.link_runs import Runs
from mdpnet_agents.rl.link_trainer import LinkTrainer
from mdpnet_agents.rl.luck import Luck
from mdpnet_agents.rl.potential import Potential
from mdpnet_agents.rl.run_plan import plan
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_agents.suite import get_task, list_tasks
from mdpnet_agents.suite.entries import policies_for
from mdpnet_agents.suite.task_jobs import play
from mdpnet_agents.tasks.runs import evaluation_of
from mdpnet_env import Network, NetworkEnv
from mdpnet_env.envs.metering import Meter
from mdpnet_env.errors import InputError
from support import ROOT, oracle
from support.link_oracle import linked_network

TINY = {"envs": 4, "n_steps": 16, "batch_size": 32, "checkpoint_steps": 256}
NETWORKS = [
    *("mesh", "n-model", "downlink", "fading", "delay", "hidden", "cell", "deadlines", "battery"),
    *(linked_network(seed, hidden=seed % 3 == 0) for seed in range(12)),
    *(oracle.with_failures(oracle.random_network(seed), seed, stability_costs=seed % 2) for seed in range(12)),
]


@pytest.fixture(autouse=True)
def short_curves(monkeypatch):
    monkeypatch.setattr("mdpnet_agents.rl.curve_logging.SLOTS", 1000)


def trained(folder, network, steps=512, **settings):
    return rl.train("link-ppo", network, out=folder, steps=steps, settings=TINY | settings)


def agent_on(folder, network):
    return agent_from(folder, "It", Setting(problem_of(network), 100.0, True))


@pytest.mark.parametrize("network", NETWORKS)
def test_torch_gives_the_chances_with_which_compiled_code_chose(network):
    trainer, seen = LinkTrainer(Design(plan("link-ppo", network, 100, 512, 0, TINY))), []
    with torch.no_grad():
        for tensor in trainer.module.parameters():
            tensor.add_(0.2 * torch.randn_like(tensor))

    def check(rollout, *_, **__):
        logs, _ = trainer.module.judge(None, rollout.features[:-1], rollout.masks, rollout.choices)
        seen.append(float((logs.detach() - rollout.log_chances).abs().max()))
        assert rollout.rewards.isfinite().all()
        return {}

    trainer.update = check
    trainer.train_stage(256, 0, lambda _: None)
    assert len(seen) == 4 and max(seen) < 2e-3


@pytest.mark.parametrize("network", NETWORKS[::2])
def test_its_actions_are_feasible(tmp_path, network):
    env, agent = NetworkEnv(network, actions="multi", strict=True), agent_on(trained(tmp_path, network, 64), network)
    observation, _ = env.reset(seed=0)
    for slot in range(200):
        observation, *_, info = env.step(agent.predict(observation, deterministic=slot % 2 == 0)[0])
        assert not info["repaired"]


@pytest.mark.filterwarnings("ignore:It was trained on another network")
@pytest.mark.parametrize("name", ["delay", "hidden", "downlink", "reentrant-6"])
def test_it_reads_no_rate_or_chance(tmp_path, name):
    def other(value, key=None):
        if isinstance(value, dict):
            return {name: other(one, name) for name, one in value.items()}
        if isinstance(value, list | tuple):
            return [other(one) for one in value]
        return value * 0.7 if key in ("arrivals", "channel", "mean", "success", "rate") else value

    folder, seen = trained(tmp_path, name), record("random", name, slots=400, seed=0).observations
    twin = Network.load(other(Network.load(name).to_dict()))
    assert twin != Network.load(name)
    ours, theirs = (
        [agent.predict(one)[0].tolist() for one in seen] for agent in map(agent_on, [folder] * 2, [name, twin])
    )
    assert ours == theirs and len({*map(tuple, ours)}) > 2


@pytest.mark.parametrize("given", [{}, {"learning_rate": 0.01}, {"n_epochs": 1, "envs": 8}])
def test_settings_that_are_given_overrule_those_for_many_links(given):
    few, many = (plan("link-ppo", name, 100, None, 0, given).settings for name in ("reentrant-21", "mesh"))
    sized = {"learning_rate", "n_epochs", "batch_size", *(() if "envs" in given else ("envs", "n_steps"))}
    assert given.items() <= many.items()
    assert {key for key in few if few[key] != many[key]} - {"stability_backlog"} == sized - given.keys()


def test_it_learns_which_link_is_fast(tmp_path):
    """The structure does not tell the two apart. The c-mu rule is best, and its cost is that of preemptive priority."""
    links = [{"queue": "slow", "rate": 0.5}, {"queue": "fast", "rate": 4.0}]
    queues = [{"name": name, "arrivals": rate, "holding_cost": 1} for name, rate in (("slow", 0.2), ("fast", 1.6))]
    network = {"time": "continuous", "stability_queues": queues, "servers": [{"links": links}]}
    fast, slow = 0.4 / 0.6, 0.2 * (2 / 0.6 + (0.4 / 4 + 0.4 * 2) / (0.6 * 0.2))
    start = trained(tmp_path / "start", network, 64, learning_rate=1e-9)
    learnt = rl.train("link-ppo", network, out=tmp_path / "learnt", steps=400_000)
    before, after = (evaluate(one, network, slots=10**6, seeds=[1, 2]).penalty for one in (start, learnt))
    assert before > 1.4 * (fast + slow) and after - (fast + slow) < 0.4 * (before - (fast + slow))


def test_it_recovers_from_a_first_rule_that_is_unstable(tmp_path):
    """The first rule takes the direct link, which carries a tenth of the packets."""
    direct = [{"queue": "a", "next": "b"}, {"queue": "a", "success": 0.1}]
    queues = [{"name": name, "arrivals": rate, "holding_cost": 1} for name, rate in (("a", 0.6), ("b", 0.2))]
    servers = [{"channel": 0.8, "links": direct}, {"channel": [0.3, 0.4, 0.3], "links": [{"queue": "b"}]}]
    network = {"stability_queues": queues, "servers": servers}
    start = trained(tmp_path / "start", network, 64, learning_rate=1e-9)
    learnt = rl.train("link-ppo", network, out=tmp_path / "learnt", steps=500_000)
    costs = [evaluate(one, network, slots=50_000, seeds=[1, 2]).penalty for one in (learnt, "backpressure", start)]
    assert costs[0] < costs[1] < costs[2] / 100


def test_it_keeps_a_limit_and_a_budget_near_the_bound(tmp_path):
    folder = rl.train("link-ppo", task="paper-tight", out=tmp_path, steps=200_000)
    result, bound = evaluate(folder, slots=100_000, seeds=[1, 2, 3, 4]), lower_bound("paper", 6).value
    assert result.stability_backlog <= 6.06 and result.delay_backlog[0] <= 1.515 and result.penalty < 1.2 * bound


@pytest.mark.parametrize(("name", "within"), [("deadlines", 1.1), ("battery", 1.6)])
def test_it_keeps_limits_on_loss_and_power_near_the_optimum(tmp_path, name, within):
    row = evaluate(rl.train("link-ppo", name, out=tmp_path, steps=300_000), name, slots=200_000, seeds=[1, 2])
    assert row.verdict == "ok" and row.adjusted_penalty < within * lower_bound(name).value


def test_least_squares_finds_the_value_of_one_queue():
    """With chances p up and q down, a packet more at backlog x costs (x + 1)/(q − p) in all."""
    generator, potential, backlogs = np.random.default_rng(0), Potential(1, 1e4, 1), np.zeros((1, 500, 1))
    for _ in range(20):
        path = [backlogs[-1]]
        for moves in generator.choice([1, -1, 0], (128, 500, 1), p=[0.3, 0.5, 0.2]):
            path.append(np.maximum(path[-1] + moves, 0))
        backlogs = np.array(path)
        potential.learn(backlogs, backlogs[:-1, :, 0], 0 * backlogs[1:], 10**9)
    assert np.diff(potential(np.arange(6.0)[:, None])) == pytest.approx(np.arange(1, 6) / 0.2, rel=0.1)


def records(network, count):
    """Rollouts of the first rule."""
    (runs,) = LinkTrainer(Design(plan("link-ppo", network, 100, 10**6, 0, {})))._groups
    return (runs.play() for _ in range(count))


def test_luck_is_what_differs_from_the_true_chances():
    """A transmission from a works 8 times in 10, and then goes on to b half of the time."""
    links = [{"queue": "a", "success": 0.8, "next": {"b": 0.5}}, {"queue": "b"}]
    queues = [{"name": "a", "arrivals": 0.3, "holding_cost": 1}, {"name": "b", "holding_cost": 1}]
    luck, network = Luck(2, 2), {"stability_queues": queues, "servers": [{"links": links}]}
    for played in records(network, 20):
        _, moving = luck.learn(played.backlogs, played.waiting, played.claims)
    from_a, from_b = (played.choices[:-1, :, 0] == pick for pick in (1, 2))
    expected = from_a[..., None] * [-0.8, 0.4] + from_b[..., None] * [0, -1]
    assert from_a.any() and from_b.any()
    assert moving == pytest.approx(played.backlogs[1:] - played.waiting[:-1] - expected, abs=0.02)


def test_without_luck_a_loaded_queues_value_is_less_noisy_and_still_right():
    """In an M/M/1 queue, a packet more at backlog x costs (x + 1)/(q − p), for the chances p up and q down."""
    queue, server = {"name": "a", "arrivals": 0.45, "holding_cost": 1}, {"links": [{"queue": "a", "rate": 0.55}]}
    rollouts = records({"time": "continuous", "stability_queues": [queue], "servers": [server]}, 200)
    luck, values = Luck(1, 1), []
    for done, played in enumerate(rollouts):
        arriving, moving = luck.learn(played.backlogs, played.waiting, played.claims)
        if done % 10 == 0:
            plain, calm = Potential(1, 1e5, 1), Potential(1, 1e5, 1)
        for potential, share in ((plain, 0), (calm, 1)):
            potential.learn(played.backlogs, played.backlogs[:-1, :, 0], share * (arriving[:-1] + moving), 10**9)
        if done % 10 == 9 and done > 50:
            values.append([np.diff(one(np.array([[4.0], [5.0]])))[0] for one in (plain, calm)])
    plain, calm = np.transpose(values)
    assert calm.std() < plain.std() / 3 and calm.mean() == pytest.approx(5 / 0.1, rel=0.05)


@pytest.mark.parametrize("gap", [1, 2, 9])
def test_an_outlook_nears_the_true_chance_of_a_hidden_channel(gap):
    @numba.njit
    def follow(own, seen, expected):
        for slot in range(len(seen)):
            expected[slot] = outlook.update(own, seen[slot])

    flips = np.random.default_rng(0).random(40_000) < 0.2
    channel, expected = np.cumsum(flips) % 2.0, np.zeros(len(flips))
    follow(outlook.new_outlooks(1)[0], np.where(np.arange(len(flips)) % gap, -1.0, channel), expected)
    looks = np.arange(20_000 // gap, 40_000 // gap - 1) * gap
    truth = 0.5 + (channel[looks] - 0.5) * 0.6**gap
    assert np.abs(expected[looks + gap - 1] - truth).mean() < 0.04


@pytest.mark.parametrize(("network", "settings"), [("diamond", {}), ("hidden", {}), ("paper", {"any_network": True})])
def test_a_stopped_run_resumes_to_the_same_weights(tmp_path, network, settings):
    def stop(done):
        if done > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rl.train("link-ppo", network, out=tmp_path / "stopped", steps=1024, settings=TINY | settings, progress=stop)
    assert 0 < json.loads((tmp_path / "stopped" / "policy.json").read_text())["steps_done"] < 1024
    one, other = (trained(tmp_path / name, network, 1024, **settings) / "weights.npz" for name in ("stopped", "whole"))
    assert one.read_bytes() == other.read_bytes()


def test_its_steps_and_their_cost_are_counted(tmp_path, monkeypatch):
    def counting(runs, play=Runs.play):
        held.append((played := play(runs)).backlogs[1:].sum())
        return played

    held = []
    monkeypatch.setattr(Runs, "play", counting)
    with (meter := Meter(512)).running():
        trained(tmp_path / "within", "uneven")
    assert meter.steps == 512 and meter.mean_cost == pytest.approx(sum(held) / 512) and sum(held) > 256
    with Meter(256).running(), pytest.raises(InputError, match="asked for more than"):
        trained(tmp_path / "over", "uneven")


def test_one_training_plays_all_of_unseen(tmp_path):
    terms = {"steps": 256, "training_seeds": 1, "validate": True, "slots": 500, "seeds": 2, "workers": 1}
    (row,) = run_suite("link-ppo:envs=2,n_steps=16", tasks="unseen-0,unseen-3", out=tmp_path, **terms)
    small, large = row.tasks.values()
    assert (row.told, small.steps_used, small.folders) == ("structure", 256, large.folders) and large.runs
    with pytest.raises(InputError, match="any_network=true does not support links"):
        agent_on(tmp_path / small.folders[0], "mesh")


def test_a_policy_for_a_budget_refuses_holding_costs(tmp_path):
    queue = {"arrivals": 0.2, "channel": 0.5}
    folder = trained(tmp_path, {"stability_queues": [queue]})
    with pytest.raises(InputError, match="Only one of this network"):
        agent_on(folder, {"stability_queues": [queue | {"holding_cost": 1}]})


@pytest.mark.parametrize("task", [*list_tasks(), *list_tasks(suite="holding")], ids=lambda task: task.name)
def test_every_task_has_shipped_policies_that_were_trained_for_it(task):
    agents = [make_agent(name, task.network) for name in policies_for("link-ppo", task)]
    assert [one.metadata.seed for one in agents] == list(range(len(agents)))
    for own in (one.metadata for one in agents):
        assert own.steps_done >= (10**7 if task.holding else 3 * 10**6)
        assert own.portable if task.track == "unseen" else Network.load(own.network) == task.network
        assert task.holding or own.portable or own.stability_backlog == task.budget


def test_a_shipped_policy_beats_backpressure_without_torch():
    code = "import sys; from mdpnet_agents import evaluate; print(evaluate('link-ppo', 'mesh', slots=5000).penalty)"
    done = subprocess.run([sys.executable, "-c", f"{code}; sys.exit('torch' in sys.modules)"], capture_output=True)
    assert done.returncode == 0 and float(done.stdout) < 20  # Backpressure holds 50.


def test_the_example_learns():
    """Backpressure holds 11.1 packets."""
    example, task = runpy.run_path(str(ROOT / "examples" / "link_ppo.py")), get_task("diamond")
    costs = [
        np.mean(
            play(example["train"](task, steps, 0), evaluation_of(task, True, 1000, range(16)))["runs"][0]["penalty"]
        )
        for steps in (1, 300_000)
    ]
    assert costs[1] < min(0.95 * costs[0], 8.5)


@pytest.mark.parametrize("network", ["reentrant-6", "n-model", "lossy"])
def test_a_decision_that_is_kept_while_nothing_changes_is_that_of_a_new_agent(network):
    agent = make_agent("link-ppo", env := NetworkEnv(network))
    observations, actions = [env.reset(seed=0)[0]], []
    for _ in range(500):
        actions.append(agent.predict(observations[-1])[0])
        observations.append(env.step(actions[-1])[0])
    assert 10 < (np.diff(observations, axis=0) == 0).all(axis=1).sum() < 490
    np.testing.assert_array_equal(actions, make_agent("link-ppo", env).predict(np.array(observations[:-1]))[0])


def test_a_finished_policy_is_not_said_to_have_been_told_the_model():
    evaluation = evaluation_of(get_task("uneven"), True, slots=100, seeds=range(2))
    assert [play(name, evaluation)["told"] for name in ("link-ppo", "backpressure")] == ["unknown", "model"]
