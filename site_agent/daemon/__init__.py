"""The command `tallywire site`, with its HTTP routes and lab service."""
