"""MC-DPC on arrays: the inversion, its descriptors, the fibres and their pooling."""
