"""The Gymnasium ids under `lcdrl/`. Entry points are names, so no later layer is imported."""

import gymnasium

TIME_LIMITS = {
    "GustyPendulum": 200,
    "WetChicken": 200,
    "Inventory": 10,
    "Trading": 10,
    "Selling": 20,
    "Ledge": 50,
    "Reservoir": 20,
}
VARIANTS = {  # of Gymnasium's tasks: what makes each, and its time limit
    "BlindPendulum": ("hidden:blind_pendulum", 200),
    "NoisyBlindPendulum": ("hidden:noisy_blind_pendulum", 200),
    "LatePendulum": ("hidden:late_pendulum", 200),
    "BlindCartPole": ("hidden:blind_cart_pole", 500),
    "SlowPendulum": ("limited:slow_pendulum", 200),
    "SlowCheetah": ("limited:slow_cheetah", 1000),
}


def register() -> None:
    """Register the learned environment, and the tasks."""
    gymnasium.register(
        "lcdrl/Learned-v0",
        entry_point="lcdrl.envs.learned:made",
        vector_entry_point="lcdrl.envs:LearnedVectorEnv",
    )
    for name, limit in TIME_LIMITS.items():
        gymnasium.register(f"lcdrl/{name}-v0", f"lcdrl.envs.tasks:{name}", max_episode_steps=limit)
    for name, (make, limit) in VARIANTS.items():
        gymnasium.register(f"lcdrl/{name}-v0", f"lcdrl.envs.{make}", max_episode_steps=limit)
