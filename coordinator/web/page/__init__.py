"""The live page: its files, and the state that it polls."""
