"""The compiled recursions, on plain arrays. Symbols are West and Harrison's; see docs/architecture.md."""
