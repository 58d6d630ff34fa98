"""Event sources for `tallywire site`: StatsD, files and standard input."""
