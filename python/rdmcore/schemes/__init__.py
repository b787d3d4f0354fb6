"""The linear and pure-state delay schemes, and the estimate of their error."""
