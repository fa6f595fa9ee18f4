"""Readers and writers of the small files that layers load. They depend on no layer."""
