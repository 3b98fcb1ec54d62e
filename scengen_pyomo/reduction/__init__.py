"""Scenario generation and reduction: `generate`, and the methods that use the model."""
