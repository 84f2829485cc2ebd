"""The policy gradient agent."""
