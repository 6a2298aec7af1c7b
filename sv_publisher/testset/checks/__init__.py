"""The kinds of test that a plan can list. Each is a TOML table that runs itself."""
