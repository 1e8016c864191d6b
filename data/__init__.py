"""Bundled cases, and files in and out."""
