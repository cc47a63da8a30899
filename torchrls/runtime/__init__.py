"""Living in a torch program: buffers, casts, checkpoints, ranks and warnings."""
