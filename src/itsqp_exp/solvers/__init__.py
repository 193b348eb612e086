"""The methods, one file each, with `Method`, `Iterate` and the parts that methods share."""

from pathlib import Path

__path__.append(str(Path(__file__).with_name("_moved")))  # Released import paths of names that live elsewhere.
