"""The release number, in one place. docs/architecture.md says when to increment it."""

__version__ = "0.2.0"
