"""The networks as pure JAX functions, with the calls of gymnax 1.x. Nothing else in mdpnet needs JAX."""

from mdpnet_env.utils.extras import needing

with needing("jax", "mdpnet_env.jax"):
    from mdpnet_env.jax.env import Environment, State, make
    from mdpnet_env.jax.tables import Params

__all__ = ["Environment", "Params", "State", "make"]
