"""How messages travel: encoding, accounting, channels and credentials."""
