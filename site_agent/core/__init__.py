"""Everything that a site decides, without I/O."""
