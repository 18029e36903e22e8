"""What the rules of workspaces from the first release import. They also run ``forerun.steps``."""
