"""What users have saved must keep loading, and mean what it did.

Each folder of fixtures was written once, with its results in `pinned.json`, and is never written again. The objects in
`objects-1` are from version 0.1.0, and name our modules and classes.
"""

import json
import pickle
import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from mdpnet_agents import evaluate, record, rl, run_suite
from mdpnet_agents.policies.saved import read_metadata, read_policy
from mdpnet_agents.registry.resolve import resolve
from mdpnet_agents.rl.lagrangian import LagrangianTrainer
from mdpnet_agents.solvers.frames import problem_of
from mdpnet_env import Network, NetworkEnv
from mdpnet_env.network.spec import column_sources, fingerprint
from support import FIXTURES

FOLDER = FIXTURES / "objects-1"
PINNED = json.loads((FOLDER / "pinned.json").read_text())


@pytest.mark.parametrize(("name", "learner"), [("ppo", PPO), ("maskable-ppo", MaskablePPO)])
def test_a_zip_of_a_policy_with_an_embedding_acts_as_it_did(name, learner):
    path = FOLDER / f"{name}-embedding.zip"
    model = learner.load(path)
    actions, _ = model.predict(np.array(PINNED["features"], dtype=np.float32), deterministic=True)
    assert actions.tolist() == PINNED[name]["actions"]
    assert evaluate(f"{path}:features=bounded", slots=300, seeds=[1]).reward == PINNED[name]["reward"]


@pytest.mark.parametrize("name", ["spec-bounded", "spec-dict"])
def test_the_spec_of_a_wrapped_environment_makes_it_again(name):
    env = gym.make(EnvSpec.from_json((FOLDER / f"{name}.json").read_text()))
    env.reset(seed=5)
    assert [env.step(slot % 10)[1] for slot in range(20)] == PINNED[name]


@pytest.mark.parametrize("name", ["network", "joint", "mdp"])
def test_a_pickled_network_or_mdp_runs_as_it_did(name):
    model = pickle.loads((FOLDER / "models.pickle").read_bytes())[name]
    assert evaluate("ssp", model, slots=300, seeds=[1]).reward == PINNED["rewards"][name]
    if name != "mdp":
        fresh = Network.load(PINNED["keys"][name])
        assert (model, hash(model), model.to_dict()) == (fresh, hash(fresh), fresh.to_dict())
        assert model.replace(servers=1) == fresh.replace(servers=1)


def pinned(name):
    return json.loads((FIXTURES / name / "pinned.json").read_text())


def test_a_network_file_with_chains_logs_and_hidden_channels_means_what_it_did():
    network, known = Network.load(FIXTURES / "network-1" / "network.toml"), pinned("network-1")
    voice, tram, _, bursts, fading, levels, bus, drive = column_sources(network)
    assert tram.counts.tolist() == [0, 1, 0, 0, 0, 1]  # 5, 0 and 10 packets a second.
    assert bus.counts.tolist() == [1, 2, 0, 0, 2, 3]  # 1.5, 0 and 2.5 packets a slot.
    assert drive.counts.tolist() == [1, 1, 1, 2, 1, 2, 0, 0]  # 1, the mean of 0.5 and 2.5, and 0.
    assert voice.process.transitions == pytest.approx(np.array([[11, 1], [3, 9]]) / 12)
    assert fading.process.transitions == pytest.approx(np.array([[0.85, 0.15], [0.1, 0.9]]))
    assert bursts.process.distribution == pytest.approx([0.9, 0.1])
    assert levels.process.distribution == pytest.approx([1 / 2, 5 / 16, 3 / 16])
    assert (network.channel_state, fingerprint(network)) == ("hidden", known["fingerprint"])
    env = NetworkEnv(network, actions="multi")
    env.reset(seed=5)
    assert [env.step(action)[0].tolist() for action in known["actions"]] == known["observations"]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["ppo-lagrangian", "recurrent-ppo", "learned-index"])
def test_a_folder_of_a_learner_with_prices_acts_as_it_did(name):
    """The observations are one run's, in order, since beliefs, memory and prices pass from slot to slot."""
    folder, known = FIXTURES / "learners-1" / name, pinned("learners-1")
    agent, stored = resolve(folder, problem_of("hidden"), 100.0, True), json.loads((folder / "policy.json").read_text())
    assert agent.metadata.model_dump(include=set(stored)) == stored
    assert [agent.predict(observation)[0].tolist() for observation in known["observations"]] == known[name]


def test_a_half_finished_training_folder_resumes_from_its_whole_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("mdpnet_agents.rl.curve_logging.SLOTS", 100)
    monkeypatch.setattr("mdpnet_agents.rl.lagrangian.trimmed", lambda saved: (saved, (0.0, 0.0)))  # It takes seconds.
    folder = shutil.copytree(FIXTURES / "learners-1" / "stopped", tmp_path / "run")
    before, shares = read_policy(folder), []
    trainer = LagrangianTrainer(before.design)
    with np.load(folder / "checkpoint.npz") as stored:
        trainer.restore(stored)
        kept = trainer.checkpoint()
        np.testing.assert_equal({name: kept[name] for name in stored}, dict(stored))

    settings = read_metadata(folder).settings
    rl.train("recurrent-ppo", "hidden", out=folder, steps=256, settings=settings, progress=shares.append)
    after = read_policy(folder)
    assert {share for share in shares if share} == {0.75, 1} and after.design.metadata.steps_done == 256
    # Eight steps of Adam are left, at a rate of 0.0015 or less.
    moves = [np.abs(after.weights[name] - array).max() for name, array in before.weights.items() if name != "prices"]
    assert min(moves) > 0 and max(moves) < 0.02


@pytest.mark.parametrize(("name", "network"), [("ppo-hidden", "hidden"), ("maskable-ppo-paper", "paper")])
def test_a_zip_that_was_trained_on_a_shaped_id_plays_as_it_did_there(name, network):
    """The results are from the id itself. The second had `mask="work-conserving"` and `reward="frame"`."""
    run, known = record(FIXTURES / "shaped-1" / f"{name}.zip", network, slots=300, seed=4), pinned("shaped-1")[name]
    assert run.proposed_actions.tolist() == known["actions"]
    assert (run.penalties.mean(), run.repaired.mean()) == pytest.approx((known["penalty"], known["repaired"]))


def assert_holds(found, stored):
    """Later versions may add keys."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(found[key], value)
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(stored, rel=1e-9) if isinstance(stored, float) else stored)


def test_a_suites_folder_gives_its_rows_again():
    """It has a whole track, several policies, a failed task, a skipped one and sampled actions."""
    folder = FIXTURES / "suite-1-seeds"
    result, stored = run_suite(folder, tracks="tight"), json.loads((folder / "results.json").read_text())
    for agent in stored["agents"]:  # Intervals are computed afresh, and these reach 527.
        for scores in (agent, *agent["tasks"].values()):
            del scores["ci95"]
        del agent["tracks_ci95"]
    assert_holds(result.to_dict()["agents"], stored["agents"])
