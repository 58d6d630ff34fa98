"""Where the coordinator's state is kept: one contract, and the stores that honour it."""
