"""The paper's experiments, and two more, as figures with their tables."""
