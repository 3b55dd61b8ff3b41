"""Plays a policy in `qrjax.Env` as a user's own loop would: under jit, vmap and scan."""

import jax
import jax.numpy as jnp

from qrjax import Env
from qrjax.chain import rules
from qrjax.chain.decisions import answer_of, decisions_of
from qrjax.chain.process import steps_to_next_look
from qrjax.env.observations import to_learner_rows
from qrjax.physics.conversion import physics_of
from qrjax.policies.custom import policy_for

SUMMED = ("pairs", "xx", "yy", "zz", "z_errors", "own_key", "steps")


def played(hardware, policy, objective, seed, chains=128):
    """The environment, and the sums of each chain over the second and the last third of a run."""
    physics = physics_of(hardware)
    jumps = 1500 if physics.skips else 6000
    policy = policy_for(policy, physics)
    made = decisions_of(physics, policy)
    actions = [decision.action_name for decision in made]
    env = Env(
        hardware, objective, actions=actions, skip_idle=physics.skips, messages=policy.listens
    )

    def call(carry, key):
        state, first_seen = carry
        answers = {kind: answer_of(kind, policy, state.chain, physics) for kind in made}
        action = {
            decision.action_name: to_learner_rows(decision, answer, state.chain)
            for decision, answer in answers.items()
        }
        # The policy must be asked again if the step has changed the chain that it saw.
        stage = 0 if state.stage is None else state.stage
        first_seen = jnp.where(stage == 1 % len(env.task.stages), state.chain.contents, first_seen)
        kept = answers[made[0]] > 0
        acted = jnp.any(first_seen != rules.discard(state.chain, kept).contents)[None]
        longest = steps_to_next_look(policy, state.chain, kept, acted, physics)
        if physics.segments == 1 and physics.local:
            longest = 1
        params = env.default_params.replace(longest_jump=longest)
        _, state, _, _, _, info = env.step(key, state, action, params)
        return (state, first_seen), {name: info[name] for name in SUMMED}

    def one_chain(key):
        state = env.reset(key)[1]
        keys = jax.random.split(key, jumps * len(env.task.stages))
        infos = jax.lax.scan(call, (state, state.chain.contents), keys)[1]
        return jax.tree.map(lambda by_call: by_call.reshape(3, -1).sum(axis=1)[1:], infos)

    keys = jax.random.split(jax.random.key(seed), chains)
    return env, jax.device_get(jax.jit(jax.vmap(one_chain, out_axes=-1))(keys))
