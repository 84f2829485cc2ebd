"""From a closed-loop log to a controller, and a verdict on it."""
