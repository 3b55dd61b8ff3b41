"""The state of a chain, its rules and its step. Knows nothing of learning."""
