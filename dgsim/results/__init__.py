"""What the jobs return: result types, how they are built, their folder, scripts and checkpoints."""
