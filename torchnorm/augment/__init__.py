"""Augmentations that need no recordings, and the containers that choose among augmentations."""
