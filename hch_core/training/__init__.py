"""The stages that learn a model, and what they run on."""
