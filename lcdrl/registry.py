"""The Gymnasium ids under `lcdrl/`. Entry points are names, so no later layer is imported."""

import gymnasium

TIME_LIMITS = {
    "GustyPendulum": 200,
    "WetChicken": 200,
    "Inventory": 10,
    "Trading": 10,
    "Selling": 20,
    "Ledge": 50,
}
HIDDEN_STATES = {
    "BlindPendulum": ("blind_pendulum", 200),
    "NoisyBlindPendulum": ("noisy_blind_pendulum", 200),
    "LatePendulum": ("late_pendulum", 200),
    "BlindCartPole": ("blind_cart_pole", 500),
}


def register() -> None:
    """Register the learned environment, the stochastic tasks and those with hidden states."""
    gymnasium.register(
        "lcdrl/Learned-v0",
        entry_point="lcdrl.envs.learned:made",
        vector_entry_point="lcdrl.envs:LearnedVectorEnv",
    )
    for name, limit in TIME_LIMITS.items():
        gymnasium.register(f"lcdrl/{name}-v0", f"lcdrl.envs.tasks:{name}", max_episode_steps=limit)
    for name, (make, limit) in HIDDEN_STATES.items():
        gymnasium.register(f"lcdrl/{name}-v0", f"lcdrl.envs.hidden:{make}", max_episode_steps=limit)
