"""The stages that touch storage. Those that learn the model are in `hch_core.training.stages`."""
