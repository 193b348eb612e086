"""Runs one method on one problem, compiled or not. It knows no true gradient."""
