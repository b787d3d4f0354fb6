"""Many-electron problems, their states, and their full dynamics."""
