"""The parts of `auto`'s Newton search. docs/methods.md explains how they work together."""
