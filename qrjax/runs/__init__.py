"""Result files, checkpoints, wandb and pictures. Knows nothing of Hydra."""
