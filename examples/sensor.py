"""An energy-harvesting sensor with a battery, as a general MDP.

Each slot the sensor may get a reading, may harvest a unit of energy, and finds its channel good or bad. It can
sleep, send on battery power, or send on mains power. Readings wait in a queue that must stay stable. The aim is
the least mains energy, with the battery empty in at most a fifth of the slots, since the sensor's alarm needs
it. A renewal is a fault that drains the battery.
"""

import itertools

import gymnasium as gym

import mdpnet_env
from mdpnet_agents import compare, optimum

CAPACITY = 5
READING, SUN, GOOD_CHANNEL = 0.4, 0.35, 0.5
CHARGING_WORKS = 0.9


def chance(probability, happens):
    return probability if happens else 1 - probability


def energy(event):
    """What a transmission takes: one unit on a good channel, two on a bad one."""
    return 1 if event[2] else 2


def next_charge(charge, event, action):
    left = charge - energy(event) * (action == "battery")
    if event[1] and left < CAPACITY:
        return {left + 1: CHARGING_WORKS, left: 1 - CHARGING_WORKS}
    return left


def sensor():
    return mdpnet_env.MDP(
        states=range(CAPACITY + 1),
        events={
            (reading, sun, good): chance(READING, reading) * chance(SUN, sun) * chance(GOOD_CHANNEL, good)
            for reading, sun, good in itertools.product((0, 1), repeat=3)
        },
        actions=["sleep", "battery", "mains"],
        renewal_probability=0.02,
        allowed=lambda charge, event, action: action != "battery" or charge >= energy(event),
        transition=next_charge,
        penalty=lambda charge, event, action: energy(event) * (action == "mains"),
        limits={"empty battery": lambda charge, event, action: (charge == 0) - 0.2},
        queue_inputs={"readings": lambda charge, event, action: event[0] - (action != "sleep")},
    )


def main(slots=1_000_000):
    mdp = sensor()
    env = gym.make("mdpnet/Paper-v0", network=mdp, render_mode="ansi")
    env.reset(seed=0)
    env.step(mdp.actions.index("mains"))
    print(env.render())
    print(optimum(mdp))
    print(compare(["ssp", "ssp-exact", "ssp-empirical"], mdp, V=100, slots=slots))


if __name__ == "__main__":
    main()
