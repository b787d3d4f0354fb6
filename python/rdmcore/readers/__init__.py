"""Users' text and array files, read into plain arrays."""
