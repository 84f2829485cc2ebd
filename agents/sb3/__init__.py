"""Stable-Baselines3's agents in a learned model."""
