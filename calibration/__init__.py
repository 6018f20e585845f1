"""Measures a bench, stores its profile, and corrects samples with it."""
