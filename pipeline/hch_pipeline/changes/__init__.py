"""What changes, trainings and rollbacks share: applying changes, carrying them over, and drift."""
