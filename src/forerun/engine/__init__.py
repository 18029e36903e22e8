"""What turns a study into jobs, and runs them. It knows no stage by name."""
