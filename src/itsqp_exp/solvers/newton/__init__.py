"""The parts of `auto`'s Newton search. docs/auto.md explains how they work together."""
