"""Everything that the coordinator decides, without I/O."""
