"""The file format, which docs/files.md describes."""
