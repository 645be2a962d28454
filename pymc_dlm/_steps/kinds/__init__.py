"""The special variables: those that a step updates with moves of their own."""
