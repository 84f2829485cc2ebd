"""Model predictive control: planning anew at every step."""
