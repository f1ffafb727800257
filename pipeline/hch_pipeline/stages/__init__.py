"""The stages that touch storage. The five between them, which learn the model, are `hch_core.training.stages`."""
