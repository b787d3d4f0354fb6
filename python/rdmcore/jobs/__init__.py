"""Job files: a run or a study, described in TOML."""
