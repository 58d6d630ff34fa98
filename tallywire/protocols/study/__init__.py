"""Earlier protocols that attacks break. They are here to be measured, not used."""
