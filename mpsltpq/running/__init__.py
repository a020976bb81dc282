"""Plans, tasks, seeds, workers, checkpoints and progress."""
