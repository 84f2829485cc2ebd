"""Transitions: collecting them, and reading them from logs and other libraries."""
