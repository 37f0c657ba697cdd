"""What users run on a problem: instantons, dynamics, probabilities and studies."""
