"""Helpers that every stage shares."""
