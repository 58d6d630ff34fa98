"""The adversary: strategies, the targets that they drive, replays and experiments."""
