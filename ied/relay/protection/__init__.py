"""One file per function. Each has its state, `configure` from the settings, and a kernel run once a millisecond."""
