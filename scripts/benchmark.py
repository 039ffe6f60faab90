"""Times mdpnet beside CartPole, alternating in one run, and prints medians with their range.

Usage: python scripts/benchmark.py [PART ...]

The parts are steps, links, training, jax-steps, jax-training, scoring, suite, solvers, start-up, first-run and growth.
All run by default. first-run needs git, and the release's commit in this clone.
"""

import io
import json
import os
import runpy
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

from mdpnet_agents import Contender, evaluate, make_agent, optimum, rl, run_suite
from mdpnet_agents.evaluation.compiled_run import Rollout
from mdpnet_agents.ssp.solvers import policy_iteration
from mdpnet_agents.suite import get_task
from mdpnet_env import Network, environment_id, multihop
from mdpnet_env.envs.config import dynamics_of
from mdpnet_env.envs.metering import Meter
from mdpnet_env.wrappers import BoundedFeatures

ROUNDS = 9
PAPER = "mdpnet/Paper-v0"
ROOT, RELEASE = Path(__file__).parents[1], "398f227"


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def show(label, values, unit, target=""):
    spread = f"({min(values):.3g} to {max(values):.3g})"
    print(f"{label:<58}{statistics.median(values):>8.3g} {unit:<4}{spread:<22}{target}", flush=True)


def single(name, steps=30_000, **arguments):
    """Each workload returns a function to time and the number of steps that it takes."""
    env = gym.make(name, **arguments)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [action if action.ndim else int(action) for action in (env.action_space.sample() for _ in range(steps))]

    def work():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return work, steps


def vector(name, num_envs, slots=2**20, **arguments):
    env = gym.make_vec(name, num_envs, vectorization_mode="vector_entry_point", **arguments)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(slots // num_envs)]

    def work():
        for action in actions:
            env.step(action)

    return work, slots


def rollout(agent, slots=10**6):
    return lambda: evaluate(agent, slots=slots, seeds=[0], workers=1), slots


def rollout_of(agent, network, slots=30_000):
    """Without the agent's warm-up, which a run of any length takes once."""
    run = Rollout(dynamics_of(network), make_agent(agent, network), seed=0)
    return lambda: run.advance(slots), slots


def predict_and_step(steps=20_000):
    env = gym.make(PAPER, max_episode_steps=-1)
    agent = make_agent("ssp", env)

    def work():
        observation, _ = env.reset(seed=0)
        agent.reset()
        for _ in range(steps):
            observation, *_ = env.step(agent.predict(observation)[0])

    return work, steps


def race(label, ours, baseline, target):
    rates = [[count / seconds(work) for work, count in (ours, baseline)] for _ in range(ROUNDS + 1)][1:]
    rate = statistics.median(own for own, _ in rates)
    show(label, [own / other for own, other in rates], "×", f"target {target}; {rate:,.0f} steps a second")


def steps():
    cartpole = single("CartPole-v1")
    race("gym.make step, against CartPole-v1", single(PAPER), cartpole, 2.5)
    for num_envs, target in ((256, 3), (4096, 2)):
        label = f"gym.make_vec, {num_envs:,} sub-environments, against CartPole's"
        race(label, vector(PAPER, num_envs), vector("CartPole-v1", num_envs), target)
    for name in ("Bursty-v0", "Hidden-v0"):
        race(f"{name} step, against CartPole-v1", single(f"mdpnet/{name}"), cartpole, 2.5)
        race(f"{name}, 256 sub-environments", vector(f"mdpnet/{name}", 256), vector("CartPole-v1", 256), 2)
    work, slots = vector("mdpnet/City-v0", 256, 2**16)
    rates = [96 * slots / seconds(work) / 1e6 for _ in range(ROUNDS + 1)][1:]
    show("City-v0, 256 sub-environments: queue-slots a second", rates, "M", "target 50")
    for num_envs in (16, 256):
        with Meter(10**12).running():
            counted = vector(PAPER, num_envs, 4096 * num_envs)
        uncounted = vector(PAPER, num_envs, 4096 * num_envs)
        race(f"A learner's {num_envs} sub-environments, against uncounted ones", counted, uncounted, 0.91)
    race("index rollout on city, one core", rollout_of("index", "city"), cartpole, 1)
    race("ssp rollout, one core", rollout("ssp"), cartpole, 30)
    race("ssp-exact rollout, one core", rollout("ssp-exact"), cartpole, 15)
    race("ssp through predict and step", predict_and_step(), cartpole, 0.5)


def meshes(count):
    """`count` times the queues, servers and links of `mesh`."""
    ends = [(*server.name.split("-"), server.channel) for server in Network.load("mesh").servers]
    edges = [(f"{at}.{tail}", f"{at}.{head}", channel) for at in range(count) for tail, head, channel in ends]
    flows = [(1, 9, [0.35, 0.4, 0.25]), (3, 7, [0.5, 0.3, 0.2]), (8, 2, 0.6)]
    return multihop(edges, [(f"{at}.{one}", f"{at}.{other}", law) for at in range(count) for one, other, law in flows])


def allocated(make):
    """The bytes that stay allocated for what `make` returns."""
    tracemalloc.start()
    kept, size = make(), tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return kept and size


def links():
    name = "mdpnet/CrissCross-v0"
    race("CrissCross-v0 step, against CartPole-v1", single(name), single("CartPole-v1"), 3)
    race("CrissCross-v0, 256 sub-environments", vector(name, 256), vector("CartPole-v1", 256), 3)
    name, count = "mdpnet/Mesh-v0", len(dynamics_of("mesh").wires)
    work, slots = vector(name, 256, 2**16)  # Too few numbers for a second thread.
    rates = [count * slots / seconds(work) / 1e6 for _ in range(ROUNDS + 1)][1:]
    show("Mesh-v0, 256 sub-environments: link-slots a second", rates, "M", "target 30")
    sizes = [meshes(1), meshes(10)]
    for label, make in (
        ("step", lambda network: single(name, 2000, network=network)),
        ("32 sub-environments", lambda network: vector(name, 32, 2**12, network=network)),
        ("backpressure rollout", lambda network: rollout_of("backpressure", network, 5000)),
    ):
        race(f"10 × mesh against mesh, time of {label}", *map(make, sizes), "at most 15")
    small, large = (allocated(lambda one=one: vector(name, 256, 256, network=one)) for one in sizes)
    show("10 × mesh against mesh, memory of 256 sub-environments", [large / small], "×", "target at most 15")


def training():
    """Each run is timed by its own process's clock, with its checkpoint's scoring."""
    for network, steps, target in (("criss-cross", 2**19, 30), ("mesh", 2**17, 10)):
        rates = []
        for _ in range(4):
            with tempfile.TemporaryDirectory() as folder:
                began = time.process_time()
                rl.train("link-ppo", network, out=folder, steps=steps)
                rates.append(steps / (time.process_time() - began) / 1000)
        show(f"link-ppo on {network}: training steps a CPU second", rates[1:], "k", f"target {target}")


def scanned(network, num_envs, slots=2**20):
    """As `vector`, in JAX. Every step's observation, reward, costs and mask are made, and are kept until the next."""
    import jax

    from mdpnet_env.jax import make

    env, params = make(network)
    sizes, count = env.action_space().nvec, slots // num_envs
    actions = jax.device_put(
        np.random.default_rng(0).integers(sizes, size=(count, num_envs, len(sizes)), dtype=np.int32)
    )
    keys = jax.random.split(jax.random.key(0), (count, num_envs))

    def step(state, given, params):
        observation, state, reward, _, _, info = jax.vmap(env.step, (0, 0, 0, None))(given[0], state, given[1], params)
        return state, (observation, reward, info["costs"], info["action_mask"])

    @jax.jit
    def run(keys, actions, params):
        first = step(jax.vmap(env.reset, (0, None))(keys[0], params)[1], (keys[0], actions[0]), params)
        return jax.lax.scan(lambda last, given: (step(last[0], given, params), None), first, (keys, actions))[0]

    return lambda: jax.block_until_ready(run(keys, actions, params)), slots


def jax_steps():
    for name in ("paper", "criss-cross", "diamond"):
        native = vector(environment_id(name), 4096, actions="multi")
        race(f"JAX on {name}, 4,096 members, against gym.make_vec", scanned(name, 4096), native, 0.5)


def jax_training(steps=2**18):
    """The two examples have one method and one model. Compiling is left out."""
    import jax

    torch.set_num_threads(1)
    compiled, plain = (runpy.run_path(str(ROOT / "examples" / f"{name}_ppo.py")) for name in ("jax", "link"))
    task = get_task("diamond")
    train = jax.jit(lambda key: compiled["train"](*compiled["environment"](task), steps, key))
    ours = lambda: jax.block_until_ready(train(jax.random.key(0))), steps
    race("jax_ppo.py on diamond, against link_ppo.py", ours, (lambda: plain["train"](task, steps, 0), steps), 3)


class Policy:
    """A 2 × 64 network, which times its own calls."""

    def __init__(self, inputs):
        linear, relu = torch.nn.Linear, torch.nn.ReLU
        self.network = torch.nn.Sequential(linear(inputs, 64), relu(), linear(64, 64), relu(), linear(64, 10))
        self.seconds = 0.0

    def predict(self, observations, masks=None):
        began = time.perf_counter()
        with torch.no_grad():
            logits = self.network(torch.as_tensor(observations, dtype=torch.float32))
            if masks is not None:
                logits = logits.masked_fill(~torch.as_tensor(masks), -torch.inf)
            actions = logits.argmax(dim=1).numpy()
        self.seconds += time.perf_counter() - began
        return actions, None


class MaskedPolicy(Policy):
    def predict(self, observations, action_masks):
        return super().predict(observations, action_masks)


def scoring(slots=10_000, seeds=64):
    torch.set_num_threads(1)
    for label, policy, wrappers in (
        ("evaluate, against its torch policy's own time", Policy(14), []),
        ("the same with masks and BoundedFeatures", MaskedPolicy(19), [BoundedFeatures]),
    ):
        agent, ratios = Contender(policy, wrappers=wrappers), []
        for _ in range(6):
            policy.seconds = 0.0
            whole = seconds(lambda agent=agent: evaluate(agent, slots=slots, seeds=range(seeds)))
            ratios.append(whole / policy.seconds)
        show(label, ratios[1:], "×", f"target at most 1.5; {slots * seeds / whole:,.0f} steps a second")


def suite():
    torch.set_num_threads(1)
    python("-m", "mdpnet_agents", "suite", "index", "--tasks", "paper")  # Compiles.
    whole = seconds(lambda: python("-m", "mdpnet_agents", "suite", "index"))
    show("mdpnet suite index, all tasks", [whole], "s", "target 180")
    times = [seconds(lambda: run_suite(Policy(14), tasks="paper")) for _ in range(4)]
    show("one torch policy on the task paper", times[1:], "s", "target 15")


def different_queues(count, seed):
    """The paper's delay queue beside `count` stability queues that bring 0.6 packets a slot in all."""
    generator = np.random.default_rng(seed)
    arrivals, channels = 0.6 * generator.dirichlet(np.full(count, 5.0)), generator.uniform(0.05, 0.6, count)
    queues = [{"arrivals": rate, "channel": chance} for rate, chance in zip(arrivals, channels, strict=True)]
    return Network.load("paper").replace(stability_queues=queues)


def solvers():
    optimum("paper")
    for count, target in ((100, 5), (300, 20)):
        times = [seconds(lambda seed=seed, count=count: optimum(different_queues(count, seed))) for seed in range(5)]
        show(f"optimum, K = 1, {count} different stability queues", times, "s", f"target {target}")
    delay_queues = [{"arrivals": 0.08, "channel": 0.5, "max_backlog": 0.5, "count": 5}]
    large = different_queues(20, 0).replace(buffer=3, delay_queues=delay_queues)
    thetas = np.random.default_rng(0).uniform(0, [5] * 5 + [100] * 20, (5, 25))
    times = [seconds(lambda theta=theta: policy_iteration(large, theta)) for theta in thetas]
    show("one exact frame solve, K = 5, b = 3, N = 20", times, "s", "target 5")


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True, **options).stdout


def peak_memory(code):
    """In MiB. A child inherits its parent's peak, so a small process stands in between."""
    code += "; import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    peak = int(python("-c", f"import subprocess, sys; subprocess.run([sys.executable, '-c', {code!r}], check=True)"))
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def start_up():
    # The clock runs from the interpreter's start to the step, so the process leaves without cleaning up.
    first_step = (
        f"import os, gymnasium; env = gymnasium.make('mdpnet_env:{PAPER}'); env.reset(); env.step(0); os._exit(0)"
    )
    for label, arguments, target in (
        ("mdpnet --help", ("-m", "mdpnet_agents", "--help"), 0.5),
        ("gym.make and a first step, with imports", ("-c", first_step), 1.5),
    ):
        times = [seconds(lambda arguments=arguments: python(*arguments)) for _ in range(6)][1:]
        show(label, times, "s", f"target {target}")


def first_run():
    def cold(tree):
        with tempfile.TemporaryDirectory() as cache:
            variables = {"PYTHONPATH": f"{tree}{os.pathsep}{tree / 'agents'}", "NUMBA_CACHE_DIR": cache}
            options = {"cwd": tree, "env": os.environ | variables | {"MDPNET_CACHE_DIR": cache}}
            return seconds(lambda: python("-m", "mdpnet_agents", "compare", "ssp", "anchored", "ppo", **options))

    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(release, filter="data")
        pairs = [(cold(ROOT), cold(Path(release))) for _ in range(3)]
    show("mdpnet compare ssp anchored ppo, empty cache", [own for own, _ in pairs], "s")
    show("the same, against version 0.1.0", [own / other for own, other in pairs], "×", "target at most 0.5")


def cities(count):
    """`count` times the queues and servers of `city`."""
    city = Network.load("city").to_dict()
    return city | {key: city[key] * count for key in ("servers", "delay_queues", "stability_queues")}


def growth():
    for count in (10, 100, 1000):
        work, total = single(PAPER, network=different_queues(count, 0))
        show(f"gym.make step, N = {count:,}", [1e6 * seconds(work) / total for _ in range(6)][1:], "µs")
    for power in (6, 8):
        run = f"import mdpnet_agents; mdpnet_agents.evaluate('ssp', slots=10**{power}, seeds=1)"
        show(f"peak memory, ssp for 10^{power} slots", [peak_memory(run)], "MiB")
    for count in (1, 10):
        for label, (work, total) in (
            ("gym.make step", single("mdpnet/City-v0", 2000, network=cities(count))),
            ("index rollout", rollout_of("index", cities(count), 10_000)),
        ):
            show(f"{label}, {count} × city", [1e6 * seconds(work) / total for _ in range(6)][1:], "µs")
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "city.json")).write_text(json.dumps(cities(count)))
            run = f"import mdpnet_agents; mdpnet_agents.evaluate('index', {str(path)!r}, slots=10**4, seeds=1)"
            python("-c", run)  # Compiles.
            show(f"peak memory, index on {count} × city", [peak_memory(run)], "MiB")


PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (steps, links, training, jax_steps, jax_training, scoring, suite, solvers, start_up, first_run, growth)
}


def main(names):
    if unknown := set(names) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from: {', '.join(PARTS)}.")
    for name in names or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
