"""Trained encoders: what training makes, and what a model file holds."""
